/**
 * The `budget` policy. Misses are not counted as they happen, but follow from the running time since the
 * last reply. So a restart can neither dodge one nor count it twice.
 */
import { MINUTE, SECOND } from "../../platform/duration.ts";
import type { Terms } from "../../protocol/terms.ts";
import type { State } from "../state/state.ts";

type Quota = Pick<Terms, "grace_seconds" | "heartbeat_interval_seconds">;

/** Sentinel recorded only what was left. */
export function spentBefore(state: State, { grace_seconds }: Quota): number {
  return state.spent_seconds ?? Math.max(0, grace_seconds - state.grace_remaining_seconds);
}

/** The silence, in milliseconds, at which the nth heartbeat has had its quick retries. */
export function offlineMsAtMiss(nth: number, { heartbeat_interval_seconds }: Quota): number {
  const interval = heartbeat_interval_seconds * SECOND;
  return nth * interval + Math.min(MINUTE, interval);
}

/** It stops at the quota, so that all of a raise is new time. */
export function spentAfter(msSinceReply: number, before: number, quota: Quota): number {
  const interval = quota.heartbeat_interval_seconds;
  const misses = Math.max(0, Math.floor((msSinceReply - offlineMsAtMiss(0, quota)) / (interval * SECOND)));
  return Math.max(before, Math.min(quota.grace_seconds, before + misses * interval));
}

/** The silence at which the software stops: the miss that empties the quota, or the first after that. */
export function offlineMsAllowed(before: number, quota: Quota): number {
  const misses = Math.ceil((quota.grace_seconds - before) / quota.heartbeat_interval_seconds);
  return offlineMsAtMiss(Math.max(1, misses), quota);
}
