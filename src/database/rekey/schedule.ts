/** When to rekey, and what to tell the user meanwhile. Times are in milliseconds, and nothing here does I/O. */
import { backoff } from "../../platform/backoff.ts";
import { DAY, HOUR, MINUTE, SECOND } from "../../platform/duration.ts";
import type { DeferralReason, RekeyUrgency } from "../../protocol/snapshots-telemetry.ts";

const QUICK_RETRIES = 5;
const QUICK_BACKOFF = { base: 30 * SECOND, cap: HOUR, jitter: 0.2 };
const PERIODIC = { base: HOUR, cap: HOUR, jitter: 0.2 };
const WHEN_OVERDUE = { base: 5 * MINUTE, cap: 5 * MINUTE, jitter: 0.2 };
const REMINDER_AFTER = 7 * DAY;
const OVERDUE_AFTER = 14 * DAY;
const CLOCK_TOLERANCE = DAY;

export type DeferralCause = DeferralReason | "not_ready" | "failed";

export interface Deferral {
  reason: DeferralCause;
  attempts: number;
  firstAttemptAt: number;
  lastAttemptAt: number;
  nextAttemptAt: number;
}

export interface Schedule {
  every: number;
  lastRotatedAt: number;
  deferral?: Deferral | undefined;
}

/** Returns when a rekey is due. If one was requested earlier and deferred, it is due from that request. */
export function dueAt({ every, lastRotatedAt, deferral }: Schedule, now: number): number {
  // If the last rekey was recorded by a clock that was far ahead, the next one is due now.
  const scheduled = lastRotatedAt > now + CLOCK_TOLERANCE ? now : lastRotatedAt + every;
  return Math.min(scheduled, deferral?.firstAttemptAt ?? scheduled);
}

export function isDue(schedule: Schedule, now: number): boolean {
  return schedule.deferral !== undefined || dueAt(schedule, now) <= now;
}

export function nextAttemptAt(schedule: Schedule, now: number): number {
  const { deferral } = schedule;
  if (!deferral) return dueAt(schedule, now);
  return deferral.lastAttemptAt > now ? now : deferral.nextAttemptAt;
}

export function rekeyUrgency(schedule: Schedule, now: number): RekeyUrgency {
  const late = now - dueAt(schedule, now);
  if (late >= OVERDUE_AFTER) return "overdue";
  if (late >= REMINDER_AFTER) return "reminder";
  return schedule.deferral ? "deferred" : "ok";
}

/** Returns the updated deferral after another unsuccessful attempt. `random` is in [0, 1). */
export function defer(schedule: Schedule, reason: DeferralCause, now: number, random: number): Deferral {
  const attempts = (schedule.deferral?.attempts ?? 0) + 1;
  let policy = attempts <= QUICK_RETRIES ? QUICK_BACKOFF : PERIODIC;
  if (attempts >= QUICK_RETRIES && rekeyUrgency(schedule, now) === "overdue") policy = WHEN_OVERDUE;
  return {
    reason,
    attempts,
    firstAttemptAt: Math.min(now, schedule.deferral?.firstAttemptAt ?? now),
    lastAttemptAt: now,
    nextAttemptAt: now + backoff(attempts, policy, random),
  };
}

const HEADLINES = {
  deferred: "A security update of your local data was postponed",
  reminder: "A security update of your local data has been waiting for over a week",
  overdue: "A security update of your local data is overdue",
};

const ADVICE: Record<DeferralCause, string> = {
  low_disk: "there is not enough free space. Free some storage and try again",
  db_busy: "the data is in use. Close other copies of the application and try again",
  not_synced: "some changes have not reached the server. Go online and try again",
  not_ready: "it is waiting for a better moment, and will run by itself",
  failed: "the last attempt failed. Try again, and contact support if it keeps failing",
};

/** Returns a message that the application can show to its user. */
export function statusMessage(schedule: Schedule, now: number): string {
  const status = rekeyUrgency(schedule, now);
  if (status === "ok") return "Your local data is encrypted, and needs no attention.";
  const advice = schedule.deferral ? ADVICE[schedule.deferral.reason] : "it will run at the next chance";
  return `${HEADLINES[status]}: ${advice}. You can keep working.`;
}
