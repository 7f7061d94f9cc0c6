import { DAY, formatDuration, SECOND } from "../../platform/duration.ts";
import type { Alert } from "../../protocol/drm.ts";
import { MAX_SKEW_SECONDS } from "../../protocol/signed-request.ts";
import type { AgentRuntime } from "../core/runtime.ts";
import { entitlementInForce, offlineTimeLeft, type VerdictInputs } from "../verdict/verdict.ts";

const EXPIRY_NOTICE = 30 * DAY;

/** Returns the alerts: problems that a user should know about before they stop the software. */
export function alertsOf({ agentState, extensions }: AgentRuntime): Alert[] {
  const verdictInputs = agentState.verdictInputs();
  const { state } = verdictInputs;
  const alerts: Alert[] = [];
  const raise = (severity: Alert["severity"], name: string, message: string): void => {
    alerts.push({ severity, name, message });
  };
  if (agentState.saveError) raise("critical", "state_unwritable", agentState.saveError.message);
  const lastDay = nearestExpiry(verdictInputs);
  if (lastDay)
    raise("warning", "license_expiring", `The licence, or a package in it, expires on ${lastDay}.`);
  const left = offlineTimeLeft(verdictInputs) ?? 0;
  const unrenewed = state.failure || entitlementInForce(verdictInputs)?.source !== "heartbeat";
  if (unrenewed && left > 0 && left < DAY) {
    raise("warning", "offline_time_low", `Only ${formatDuration(left)} of offline time is left.`);
  }
  if (state.activated && state.order?.failure) {
    raise("warning", "activation_failing", `The new licence is not active yet. ${state.order.failure.error}`);
  }
  const drift = agentState.time.wallClockError() ?? 0;
  if (Math.abs(drift) > MAX_SKEW_SECONDS * SECOND) {
    const how = `${formatDuration(Math.abs(drift))} ${drift > 0 ? "ahead" : "behind"}`;
    raise("info", "clock_wrong", `This machine's clock is ${how}.`);
  }
  return [...alerts, ...extensions.alerts()];
}

function nearestExpiry(verdictInputs: VerdictInputs): string | undefined {
  const { now } = verdictInputs;
  if (!entitlementInForce(verdictInputs)) return undefined;
  return Array.from(verdictInputs.grant.newest?.packages.values() ?? [])
    .filter(({ endsAt }) => now < endsAt && endsAt <= now + EXPIRY_NOTICE)
    .map(({ lastDay }) => lastDay)
    .sort()[0];
}
