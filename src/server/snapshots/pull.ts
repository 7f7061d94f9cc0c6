import {
  MAX_PAGE_SNAPSHOTS,
  PAGE_BUDGET,
  type PullReply,
  type PullRequest,
  type Snapshot,
} from "../../protocol/snapshots.ts";
import type { Context } from "../runtime/context.ts";
import { beginEpoch, lockFeed, type SnapshotRow } from "./feed.ts";

export function snapshotOf({ key, value, revision, edit }: SnapshotRow): Snapshot {
  return { key, value, revision: JSON.parse(revision), edit };
}

/** Returns the next page of changes. A device whose epoch differs gets the first page. */
export async function pull(context: Context, account: string, request: PullRequest): Promise<PullReply> {
  let feed = await lockFeed(context, account);
  // A device can be ahead of the server only if the database was restored without `server restore`.
  if (request.epoch === feed.epoch && request.after > feed.sequence) feed = await beginEpoch(context, feed);
  const after = request.epoch === feed.epoch ? request.after : 0;
  const changes = context.db
    .selectFrom("snapshots")
    .where("account", "=", account)
    .where("sequence", ">", after)
    .orderBy("sequence");
  const pending = await changes
    .select(["sequence", "weight"])
    .limit(MAX_PAGE_SNAPSHOTS + 1)
    .execute();
  let [count, weight] = [0, 0];
  while (count < Math.min(pending.length, MAX_PAGE_SNAPSHOTS) && weight < PAGE_BUDGET) {
    weight += pending[count++]?.weight ?? 0;
  }
  const rows = count === 0 ? [] : await changes.selectAll().limit(count).execute();
  const more = count < pending.length;
  const next = more ? (rows.at(-1)?.sequence ?? after) : feed.sequence;
  return { epoch: feed.epoch, horizon: feed.horizon, snapshots: rows.map(snapshotOf), next, more };
}
