/**
 * The `budget` offline policy. Missed heartbeats are not counted as they happen. They are computed from the
 * running time since the last reply, so a restart can neither skip a miss nor count it twice.
 */
import { MINUTE, SECOND } from "../platform/duration.ts";
import type { Terms } from "./terms.ts";

type Quota = Pick<Terms, "grace_seconds" | "heartbeat_interval_seconds">;

/** Returns the budget used up to the last reply. Sentinel's state recorded only the remaining budget. */
export function spentBefore(
  state: { spent_seconds?: number | undefined; grace_remaining_seconds: number },
  { grace_seconds }: Quota,
): number {
  return state.spent_seconds ?? Math.max(0, grace_seconds - state.grace_remaining_seconds);
}

/**
 * Returns the milliseconds without a reply after which the nth heartbeat counts as missed, allowing for its quick
 * retries.
 */
export function offlineMsAtMiss(nth: number, { heartbeat_interval_seconds }: Quota): number {
  const interval = heartbeat_interval_seconds * SECOND;
  return nth * interval + Math.min(MINUTE, interval);
}

/**
 * Returns the budget used so far. It is capped at the quota, so that if the vendor raises the quota, the whole
 * increase is available.
 */
export function spentAfter(msSinceReply: number, before: number, quota: Quota): number {
  const interval = quota.heartbeat_interval_seconds;
  const misses = Math.max(0, Math.floor((msSinceReply - offlineMsAtMiss(0, quota)) / (interval * SECOND)));
  return Math.max(before, Math.min(quota.grace_seconds, before + misses * interval));
}

/**
 * Returns the milliseconds without a reply after which the software stops: at the miss that uses up the quota or,
 * if it is already used up, at the first miss.
 */
export function offlineMsAllowed(before: number, quota: Quota): number {
  const misses = Math.ceil((quota.grace_seconds - before) / quota.heartbeat_interval_seconds);
  return offlineMsAtMiss(Math.max(1, misses), quota);
}
