import { toSeconds } from "../../platform/duration.ts";
import type { ErrorBody, LeaseholdError } from "../../platform/errors.ts";
import type { JsonObject } from "../../platform/json.ts";
import type { Alert } from "../../protocol/drm.ts";
import type { OfflinePolicy } from "../../protocol/terms.ts";
import { REASONS } from "../../protocol/verdict.ts";
import type { LicenseVerdict } from "../core/licensing.ts";
import type { AgentRuntime } from "../core/runtime.ts";
import { addressesOf } from "../seat/addresses.ts";
import { isHardwareBound } from "../state/state.ts";
import { decide, entitlementInForce, offlineTimeLeft } from "../verdict/verdict.ts";
import { alertsOf } from "./alerts.ts";
import { remedyFor } from "./remedies.ts";

/** The state of the licence on this machine, what is wrong, and what to do. Times are Unix seconds. */
export interface Status extends LicenseVerdict {
  message: string;
  remedy?: string | undefined;
  /** Empty while the state cannot be read and no identity is on record. */
  machine_id: string;
  activated: boolean;
  license_key: string;
  last_heartbeat_success: number;
  grace_remaining_seconds: number;
  grace_exhausted: boolean;
  license_type?: "STANDARD" | "HARDWARE_BOUND" | undefined;
  customer?: string | undefined;
  packages: string[];
  package_expiry: Record<string, string>;
  offline_policy?: OfflinePolicy | undefined;
  offline_seconds_left?: number | undefined;
  lease_source?: "heartbeat" | "air_gap" | "extension" | "hardware" | undefined;
  server_url?: string | undefined;
  keystore?: string | undefined;
  /** Why the last attempt to reach the server, or to read the state, failed. */
  last_error?: ErrorBody | undefined;
  alerts: Alert[];
  secrets?: JsonObject | undefined;
  content?: JsonObject | undefined;
}

export function statusOf(
  runtime: AgentRuntime,
  loadError: LeaseholdError | undefined,
  machineId = "",
): Status {
  const { context, agentState, extensions } = runtime;
  const verdictInputs = agentState.verdictInputs();
  const licenseVerdict = decide(verdictInputs);
  const state = agentState.snapshot();
  const { newest } = verdictInputs.grant;
  const held = entitlementInForce(verdictInputs) ?? newest;
  const credential = state.order && !state.activated ? state.order : { file: state.license_file };
  const bound = isHardwareBound(credential);
  const left = offlineTimeLeft(verdictInputs);
  const last_error = loadError?.toJSON() ?? state.failure ?? state.order?.failure;
  // If an activation is pending, show the remedy for its failure, not the instructions for activating.
  const waiting =
    (licenseVerdict.reason === "not_activated" || last_error?.details?.replace !== undefined) && last_error;
  const offline = licenseVerdict.mode === "OFFLINE_GRACE" && last_error;
  return {
    ...licenseVerdict,
    message: offline
      ? "The licence is valid, but the vendor's server is out of reach."
      : REASONS[licenseVerdict.reason],
    remedy:
      waiting || offline
        ? last_error.remedy
        : remedyFor(licenseVerdict.reason, bound ? "hardware" : newest?.source),
    machine_id: state.machine_id || machineId,
    activated: state.activated,
    license_key: state.license_key || (state.order?.key ?? ""),
    last_heartbeat_success: state.last_heartbeat_success,
    grace_remaining_seconds:
      held?.terms.offline_policy === "window" ? toSeconds(left ?? 0) : state.grace_remaining_seconds,
    grace_exhausted: state.grace_exhausted,
    license_type: state.activated ? (bound ? "HARDWARE_BOUND" : "STANDARD") : undefined,
    customer: state.customer,
    packages: newest?.terms.packages ?? [],
    package_expiry: newest?.terms.package_expiry ?? {},
    offline_policy: held?.source === "heartbeat" ? held.terms.offline_policy : undefined,
    offline_seconds_left: left === undefined ? undefined : toSeconds(left),
    lease_source: held?.source,
    server_url: bound ? undefined : addressesOf(context, state.server, credential).usual[0],
    keystore: agentState.isOpen ? agentState.keys.keystore.backend : undefined,
    last_error,
    alerts: alertsOf(runtime),
    ...extensions.statuses(),
  };
}
