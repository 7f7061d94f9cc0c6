/** A deletion is remembered for a while, so that it reaches every device. One that comes later reads everything again. */

import { DAY, HOUR } from "../../platform/duration.ts";
import type { Context, Job, ServerModule } from "../runtime/context.ts";
import type { Feed } from "./feed.ts";
import { lockFeed, saveFeed } from "./feed.ts";
import { asAccount } from "./isolation.ts";

const REMEMBERED_FOR = 180 * DAY;
const BATCH = 5000;

export async function forgetDeletions(
  context: Context,
  feed: Feed,
  { oldest = BATCH, before = Number.MAX_SAFE_INTEGER }: { oldest?: number; before?: number },
): Promise<void> {
  const { db } = context;
  const keys = db
    .selectFrom("snapshots")
    .select("key")
    .where("account", "=", feed.account)
    .where("deleted_at", "<", before)
    .orderBy("sequence")
    .limit(Math.min(oldest, BATCH));
  const gone = await db
    .deleteFrom("snapshots")
    .where("account", "=", feed.account)
    .where("key", "in", keys)
    .returning("sequence")
    .execute();
  const horizon = Math.max(feed.horizon, ...gone.map(({ sequence }) => sequence));
  await saveFeed(context, { ...feed, horizon, deletions: feed.deletions - gone.length });
}

const forgetOldDeletions: Job = {
  name: "snapshot deletions",
  every: HOUR,
  async run(server, signal) {
    const before = server.clock.now() - REMEMBERED_FOR;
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
        forgetDeletions(context, await lockFeed(context, account), { before }),
      );
    }
  },
};

export const snapshotsModule: ServerModule = { jobs: [forgetOldDeletions] };
