/** Whether a package may run: a pure function of the state, what it grants, and the time. */
import { toSeconds } from "../../platform/duration.ts";
import { endOf, PERPETUAL } from "../../protocol/dates.ts";
import type { Mode, Reason } from "../../protocol/verdict.ts";
import type { LicenseVerdict } from "../core/licensing.ts";
import type { State } from "../state/state.ts";
import { offlineMsAllowed, spentBefore } from "./budget.ts";
import type { Entitlement, Grant } from "./grant.ts";

export interface VerdictInputs {
  state: State;
  grant: Grant;
  now: number;
  /** Running time since the last reply. */
  msSinceReply: number;
  /** Why the state cannot be loaded or trusted. While it is set, every check is refused. */
  blockingReason: Reason | undefined;
  connecting: boolean;
}

const NEVER = endOf(PERPETUAL);
const NO_FEATURES = Object.freeze({});

export function usesOfflineBudget({ source, terms }: Entitlement): boolean {
  return source === "heartbeat" && terms.offline_policy === "budget";
}

/** When an entitlement runs out, if the machine stays on and never reaches the server. */
export function effectiveEndOf(
  entitlement: Entitlement,
  { state, now, msSinceReply }: VerdictInputs,
): number {
  const { terms, endsAt } = entitlement;
  if (!usesOfflineBudget(entitlement)) return endsAt;
  return Math.min(endsAt, now + offlineMsAllowed(spentBefore(state, terms), terms) - msSinceReply);
}

export function entitlementInForce(verdictInputs: VerdictInputs): Entitlement | undefined {
  const { state, grant, now, blockingReason } = verdictInputs;
  if (blockingReason || state.ended) return undefined;
  return grant.entitlements.find((each) => each.startsAt <= now && now < effectiveEndOf(each, verdictInputs));
}

/** The verdict on one package or, without a name, on the licence as a whole. */
export function decide(verdictInputs: VerdictInputs, name?: string): LicenseVerdict {
  const { state, grant, now } = verdictInputs;
  const inForce = entitlementInForce(verdictInputs);
  if (!inForce) {
    const mode = state.activated || state.ended ? "EXPIRED" : "NEVER_OK";
    const reason = verdictInputs.connecting ? "connecting" : whyNot(verdictInputs);
    return refusal(mode, reason, grant.entitlements[0]?.terms.expiry_date ?? "");
  }
  const { source, terms } = inForce;
  const mode = state.failure && (source === "heartbeat" || source === "extension") ? "OFFLINE_GRACE" : "OK";
  const term = name === undefined ? undefined : inForce.packages.get(name);
  if (name !== undefined && !term) return refusal(mode, "not_entitled", terms.expiry_date);
  if (term && now >= term.endsAt) return refusal("EXPIRED", "license_expired", term.lastDay);
  let until = 0;
  for (const each of grant.entitlements) {
    const packageEnd = name === undefined ? NEVER : (each.packages.get(name)?.endsAt ?? 0);
    until = Math.max(until, Math.min(effectiveEndOf(each, verdictInputs), packageEnd));
  }
  return {
    licensed: true,
    mode,
    reason: "valid",
    valid_until: until >= NEVER ? 0 : toSeconds(until),
    features: terms.features,
    expiry_date: term?.lastDay ?? terms.expiry_date,
  };
}

function refusal(mode: Mode, reason: Reason, expiry_date: string): LicenseVerdict {
  return { licensed: false, mode, reason, valid_until: 0, features: NO_FEATURES, expiry_date };
}

function whyNot({ state, grant, now, blockingReason }: VerdictInputs): Reason {
  if (state.ended) return state.ended.reason;
  if (blockingReason) return blockingReason;
  if (!state.activated) {
    return state.order?.refused ?? (state.lost ? "state_damaged" : "not_activated");
  }
  const [newest] = grant.entitlements;
  if (!newest) return grant.problem ?? "not_activated";
  if (now < newest.startsAt) return "not_yet_valid";
  return now >= endOf(newest.terms.expiry_date) ? "license_expired" : "offline_too_long";
}

/** Returns the milliseconds until a verdict next changes only because time has passed. */
export function timeToNextChange(verdictInputs: VerdictInputs): number {
  const moments = verdictInputs.grant.entitlements.flatMap((each) => [
    each.startsAt,
    effectiveEndOf(each, verdictInputs),
    endOf(each.terms.expiry_date),
    ...Array.from(each.packages.values(), ({ endsAt }) => endsAt),
  ]);
  return Math.min(...moments.filter((moment) => moment > verdictInputs.now)) - verdictInputs.now;
}

/** Returns how long the machine can run without the server. Undefined if only the end of the licence limits that. */
export function offlineTimeLeft(verdictInputs: VerdictInputs): number | undefined {
  const { entitlements } = verdictInputs.grant;
  const [newest] = entitlements;
  if (!newest || verdictInputs.state.ended) return undefined;
  const lapse = Math.max(...entitlements.map((each) => effectiveEndOf(each, verdictInputs)));
  const limitless = newest.source !== "heartbeat" && lapse >= endOf(newest.terms.expiry_date);
  return limitless ? undefined : Math.max(0, lapse - verdictInputs.now);
}
