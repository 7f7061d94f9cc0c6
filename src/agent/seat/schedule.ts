/** When to try the server next. Pure. */
import { backoff } from "../../platform/backoff.ts";
import { MINUTE, SECOND } from "../../platform/duration.ts";
import { termsOfLicense } from "../../protocol/license.ts";
import { silenceAtMiss } from "../verdict/budget.ts";
import { drawsOnBudget, entitlementInForce, lapseOf, type Situation } from "../verdict/verdict.ts";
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
  situation: Situation,
  { failures, retryAfter }: Attempts,
  random: number,
): number {
  const interval = intervalOf(situation);
  const cap = situation.connecting ? Math.min(interval, WHILE_CONNECTING) : interval;
  // A little early, by chance, so that machines that started together drift apart.
  const usual =
    failures === 0
      ? interval * (1 - random / 10)
      : backoff(failures, { base: SECOND, cap, jitter: "full" }, random);
  // Backing off must not carry a machine past a deadline that one more try would have met.
  const inTime = Math.min(usual, Math.max(SOONEST, timeToHarm(situation) * 0.6));
  return Math.max(inTime, Math.min(retryAfter, interval));
}

function intervalOf({ state, grant }: Situation): number {
  const license = licenseIn(state.order ?? { file: state.license_file });
  const terms = grant.entitlements[0]?.terms ?? (license && termsOfLicense(license));
  return terms ? Math.max(1, terms.heartbeat_interval_seconds) * SECOND : DEFAULT_INTERVAL;
}

/** How long until silence costs something: the lease, or the first charge to the budget. */
function timeToHarm(situation: Situation): number {
  const inForce = entitlementInForce(situation);
  if (!inForce) return Number.POSITIVE_INFINITY;
  const toLapse = lapseOf(inForce, situation) - situation.now;
  if (!drawsOnBudget(inForce) || !situation.state.failure) return toLapse;
  const toFirstMiss = silenceAtMiss(1, inForce.terms) - situation.silence;
  return toFirstMiss > 0 ? Math.min(toLapse, toFirstMiss) : toLapse;
}
