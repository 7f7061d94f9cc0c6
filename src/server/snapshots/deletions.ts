/**
 * The server keeps a record of each deletion for a limited time, so that it reaches every device. A device
 * that syncs after a record was purged pulls all snapshots again.
 */

import { DAY, HOUR } from "../../platform/duration.ts";
import type { Context, Job, ServerModule } from "../runtime/context.ts";
import { type Feed, lockFeed, saveFeed } from "./feed.ts";
import { asAccount } from "./isolation.ts";

const DELETION_RETENTION = 180 * DAY;
const PURGE_BATCH = 5000;

/** Removes up to one batch of the oldest deletion records, and moves the feed's horizon past them. */
export async function purgeDeletions(
  context: Context,
  feed: Feed,
  { oldest = PURGE_BATCH, before = Number.MAX_SAFE_INTEGER }: { oldest?: number; before?: number },
): Promise<void> {
  const { db } = context;
  const keys = db
    .selectFrom("snapshots")
    .select("key")
    .where("account", "=", feed.account)
    .where("deleted_at", "<", before)
    .orderBy("sequence")
    .limit(Math.min(oldest, PURGE_BATCH));
  const purged = await db
    .deleteFrom("snapshots")
    .where("account", "=", feed.account)
    .where("key", "in", keys)
    .returning("sequence")
    .execute();
  const horizon = Math.max(feed.horizon, ...purged.map(({ sequence }) => sequence));
  await saveFeed(context, { ...feed, horizon, deletions: feed.deletions - purged.length });
}

const purgeOldDeletions: Job = {
  name: "snapshot deletions",
  every: HOUR,
  async run(server, signal) {
    const before = server.clock.now() - DELETION_RETENTION;
    const next = server.db
      .selectFrom("snapshots")
      .select("account")
      .where("deleted_at", "<", before)
      .limit(1);
    for (
      let row = await next.executeTakeFirst();
      row && !signal.aborted;
      row = await next.executeTakeFirst()
    ) {
      const { account } = row;
      await asAccount(server, account, async (context) =>
        purgeDeletions(context, await lockFeed(context, account), { before }),
      );
    }
  },
};

export const snapshotsModule: ServerModule = { jobs: [purgeOldDeletions] };
