import { newId } from "../../protocol/snapshots.ts";
import type { Context } from "../runtime/context.ts";

/** The state of one account's change feed. */
export interface Feed {
  account: string;
  epoch: string;
  /** The installation's epoch when `epoch` was created. It differs after the server is restored from a backup. */
  server_epoch: string;
  sequence: number;
  /** The highest sequence number of a deletion record that has been purged. */
  horizon: number;
  snapshots: number;
  deletions: number;
}

export interface SnapshotRow {
  account: string;
  key: string;
  value: string | null;
  /** JSON. */
  revision: string;
  edit: string | null;
  sequence: number;
  /** The snapshot's size in bytes, stored so that a page can be sized without reading its values. */
  weight: number;
  deleted_at: number | null;
}

declare module "../store/store.ts" {
  interface Tables {
    snapshot_feeds: Feed;
    snapshots: SnapshotRow;
  }
}

/** Locks the account's feed, so that sequence numbers are committed in order. Creates the feed on first use. */
export async function lockFeed(context: Context, account: string): Promise<Feed> {
  const { db, installation } = context;
  const query = db.selectFrom("snapshot_feeds").selectAll().where("account", "=", account).forUpdate();
  const feed = await query.executeTakeFirst();
  if (feed) return feed.server_epoch === installation.epoch ? feed : beginEpoch(context, feed);
  const counts = { sequence: 0, horizon: 0, snapshots: 0, deletions: 0 };
  await db
    .insertInto("snapshot_feeds")
    .values({ account, epoch: newId(), server_epoch: installation.epoch, ...counts })
    .onConflict((conflict) => conflict.doNothing())
    .execute();
  return query.executeTakeFirstOrThrow();
}

export function beginEpoch(context: Context, feed: Feed): Promise<Feed> {
  return saveFeed(context, { ...feed, epoch: newId(), server_epoch: context.installation.epoch });
}

export async function saveFeed({ db }: Context, feed: Feed): Promise<Feed> {
  const { account, ...changes } = feed;
  await db.updateTable("snapshot_feeds").set(changes).where("account", "=", account).execute();
  return feed;
}
