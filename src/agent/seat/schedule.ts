/** When to try the server next. Pure. */
import { backoff } from "../../platform/backoff.ts";
import { MINUTE, SECOND } from "../../platform/duration.ts";
import { endOf } from "../../protocol/dates.ts";
import { termsOfLicense } from "../../protocol/license.ts";
import { offlineMsAtMiss } from "../verdict/budget.ts";
import {
  effectiveEndOf,
  entitlementInForce,
  usesOfflineBudget,
  type VerdictInputs,
} from "../verdict/verdict.ts";
import { licenseIn } from "./credential.ts";

const DEFAULT_INTERVAL = 15 * MINUTE;
const SOONEST = 250;
const WHILE_CONNECTING = 3 * SECOND;

export interface Attempts {
  /** In a row. */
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
  // A little early, by chance, so that machines that started together drift apart.
  const usual =
    failures === 0
      ? interval * (1 - random / 10)
      : backoff(failures, { base: SECOND, cap, jitter: "full" }, random);
  const withRetryAfter = Math.max(usual, Math.min(cap, retryAfter * (1 + random / 5)));
  return Math.min(withRetryAfter, inTimeForDeadline(verdictInputs, random));
}

function intervalOf({ state, grant }: VerdictInputs): number {
  const license = licenseIn(state.order ?? { file: state.license_file });
  const terms = grant.entitlements[0]?.terms ?? (license && termsOfLicense(license));
  return terms ? Math.max(1, terms.heartbeat_interval_seconds) * SECOND : DEFAULT_INTERVAL;
}

/** No wait may carry a machine past a deadline that one more try would have met: its lease's, or a first miss. */
function inTimeForDeadline(verdictInputs: VerdictInputs, random: number): number {
  const inForce = entitlementInForce(verdictInputs);
  if (!inForce) return Number.POSITIVE_INFINITY;
  const { now, msSinceReply, state } = verdictInputs;
  const lapse = effectiveEndOf(inForce, verdictInputs);
  const toFirstMiss =
    usesOfflineBudget(inForce) && state.failure ? offlineMsAtMiss(1, inForce.terms) - msSinceReply : 0;
  const left = toFirstMiss > 0 ? Math.min(lapse - now, toFirstMiss) : lapse - now;
  // A licence's last day ends for all its machines at once, and they must not all call in that second.
  const isShared = now + left >= endOf(inForce.terms.expiry_date);
  return Math.max(isShared ? MINUTE * (1 + 4 * random) : SOONEST, left * (0.5 + random / 4));
}
