/** Pure functions that decide when to contact the server next. */
import { backoff } from "../../platform/backoff.ts";
import { MINUTE, SECOND } from "../../platform/duration.ts";
import { offlineMsAtMiss } from "../../protocol/budget.ts";
import { termsOfLicense } from "../../protocol/license.ts";
import { licenseIn } from "../state/state.ts";
import {
  effectiveEndOf,
  entitlementInForce,
  usesOfflineBudget,
  type VerdictInputs,
} from "../verdict/verdict.ts";

const DEFAULT_INTERVAL = 15 * MINUTE;
const SOONEST = 250;
const WHILE_CONNECTING = 3 * SECOND;

export interface Attempts {
  /** The number of consecutive failures. */
  failures: number;
  /** What the server asked for with `Retry-After`, in milliseconds. */
  retryAfter: number;
}

export function delayToNextContact(
  verdictInputs: VerdictInputs,
  { failures, retryAfter }: Attempts,
  random: number,
): number {
  const interval = intervalOf(verdictInputs);
  const cap = verdictInputs.connecting ? Math.min(interval, WHILE_CONNECTING) : interval;
  // Up to 10% early, at random, so that machines that started together spread out over time. The interval counts
  // from the last reply, so that a user's command does not put a heartbeat off.
  const usual =
    failures === 0
      ? Math.max(SOONEST, interval * (1 - random / 10) - verdictInputs.msSinceReply)
      : backoff(failures, { base: SECOND, cap, jitter: "full" }, random);
  const withRetryAfter = Math.max(usual, Math.min(cap, retryAfter * (1 + random / 5)));
  return Math.min(withRetryAfter, inTimeForDeadline(verdictInputs, random));
}

function intervalOf({ state, grant }: VerdictInputs): number {
  const license = licenseIn(state.order ?? { file: state.license_file });
  const terms = grant.newest?.terms ?? (license && termsOfLicense(license));
  return terms ? Math.max(1, terms.heartbeat_interval_seconds) * SECOND : DEFAULT_INTERVAL;
}

/**
 * Returns the longest delay that still allows another attempt before the next deadline: the end of the lease, or
 * the first missed heartbeat.
 */
function inTimeForDeadline(verdictInputs: VerdictInputs, random: number): number {
  const inForce = entitlementInForce(verdictInputs);
  if (!inForce) return Number.POSITIVE_INFINITY;
  const { now, msSinceReply, state } = verdictInputs;
  const lapse = effectiveEndOf(inForce, verdictInputs);
  const toFirstMiss =
    usesOfflineBudget(inForce) && state.failure ? offlineMsAtMiss(1, inForce.terms) - msSinceReply : 0;
  const left = toFirstMiss > 0 ? Math.min(lapse - now, toFirstMiss) : lapse - now;
  // A licence expires at the same moment for all its machines. Spread their requests, so that they do not all
  // arrive in that second.
  const isShared = now + left >= (verdictInputs.grant.newest?.endsAt ?? 0);
  return Math.max(isShared ? MINUTE * (1 + 4 * random) : SOONEST, left * (0.5 + random / 4));
}
