import {
  covers,
  MAX_REVISION_EPOCHS,
  PAGE_BUDGET,
  type PushOutcome,
  type PushReply,
  type PushRequest,
  type Revision,
  type Snapshot,
  snapshotBytes,
} from "../../protocol/snapshots.ts";
import type { Context } from "../runtime/context.ts";
import { purgeDeletions } from "./deletions.ts";
import { type Feed, lockFeed, type SnapshotRow, saveFeed } from "./feed.ts";
import { snapshotOf } from "./pull.ts";

type ExistingRow = Pick<SnapshotRow, "key" | "revision" | "deleted_at">;

/** Stores each snapshot whose revision covers the stored one. Any other snapshot is answered as stale. */
export async function push(context: Context, account: string, request: PushRequest): Promise<PushReply> {
  const feed = await lockFeed(context, account);
  const outcomes: PushOutcome[] = [];
  if (request.epoch !== feed.epoch) return { epoch: feed.epoch, outcomes };
  const accountRows = context.db.selectFrom("snapshots").where("account", "=", account);
  const keys = request.snapshots.map(({ key }) => key);
  const found = await accountRows
    .select(["key", "revision", "deleted_at"])
    .where("key", "in", keys)
    .execute();
  const existing = new Map(found.map((row) => [row.key, row]));
  const limit = context.settings.database.max_snapshots;
  const rows: SnapshotRow[] = [];
  let weight = 0;
  for (const snapshot of request.snapshots) {
    const before = existing.get(snapshot.key);
    if (before && !covers(snapshot.revision, JSON.parse(before.revision))) {
      const current = snapshotOf(
        await accountRows.selectAll().where("key", "=", before.key).executeTakeFirstOrThrow(),
      );
      outcomes.push({ outcome: "stale", current });
      weight += snapshotBytes(current);
      if (weight >= PAGE_BUDGET) break;
    } else if (snapshot.value !== null && before?.deleted_at !== null && feed.snapshots >= limit) {
      outcomes.push({ outcome: "over_quota" });
    } else {
      const revision = recordChange(feed, snapshot, before);
      outcomes.push({ outcome: "stored", revision });
      rows.push(rowOf(feed, { ...snapshot, revision }, context.clock.now()));
    }
  }
  await store(context, rows);
  await saveFeed(context, feed);
  if (feed.deletions > limit) await purgeDeletions(context, feed, { oldest: Math.ceil(feed.deletions / 2) });
  return { epoch: feed.epoch, outcomes };
}

/** Counts the change in the feed, and returns its revision. */
function recordChange(
  feed: Feed,
  { value, revision, edit }: Snapshot,
  before: ExistingRow | undefined,
): Revision {
  feed.sequence++;
  if (before) feed[before.deleted_at === null ? "snapshots" : "deletions"]--;
  feed[value === null ? "deletions" : "snapshots"]++;
  const advanced = edit === null ? revision : { ...revision, [feed.epoch]: feed.sequence };
  // Keep half of the allowed epochs, so that a device can always merge two revisions within the limit.
  return Object.fromEntries(Object.entries(advanced).slice(-MAX_REVISION_EPOCHS / 2));
}

function rowOf({ account, sequence }: Feed, snapshot: Snapshot, now: number): SnapshotRow {
  const { key, value, edit } = snapshot;
  const revision = JSON.stringify(snapshot.revision);
  const deleted_at = value === null ? now : null;
  return { account, key, value, revision, edit, sequence, weight: snapshotBytes(snapshot), deleted_at };
}

async function store({ db }: Context, rows: SnapshotRow[]): Promise<void> {
  if (rows.length === 0) return;
  await db
    .insertInto("snapshots")
    .values(rows)
    .onConflict((conflict) =>
      conflict.columns(["account", "key"]).doUpdateSet(({ ref }) => ({
        value: ref("excluded.value"),
        revision: ref("excluded.revision"),
        edit: ref("excluded.edit"),
        sequence: ref("excluded.sequence"),
        weight: ref("excluded.weight"),
        deleted_at: ref("excluded.deleted_at"),
      })),
    )
    .execute();
}
