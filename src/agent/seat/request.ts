import { randomUUID } from "node:crypto";
import { toSeconds } from "../../platform/duration.ts";
import { VERSION } from "../../platform/version.ts";
import { DRM_PATHS, type DrmAction, type DrmRequest } from "../../protocol/drm.ts";
import { fingerprintOf } from "../../protocol/fingerprint.ts";
import { publicKeyPem } from "../../protocol/keys.ts";
import { hostHash } from "../../protocol/lease.ts";
import { type SignedRequest, signRequest } from "../../protocol/signed-request.ts";
import type { AgentRuntime } from "../core/runtime.ts";
import type { PendingActivation } from "../state/state.ts";
import { alertsOf } from "../status/alerts.ts";
import { componentsOf } from "../verdict/grant.ts";

const SYSTEMS: Record<string, string> = { win32: "windows" };
const PROCESSORS: Record<string, string> = { x64: "amd64", ia32: "386" };
const PLATFORM = `${SYSTEMS[process.platform] ?? process.platform}_${PROCESSORS[process.arch] ?? process.arch}`;

/** Whether an activation discards the machine's current lease, offline budget and secrets. */
export function replacesCurrentLicense(
  { agentState: { state } }: AgentRuntime,
  activation: PendingActivation,
): boolean {
  return state.activated && (activation.key !== state.license_key || activation.machine_id !== undefined);
}

export function buildRequest(
  runtime: AgentRuntime,
  action: DrmAction,
  activation: PendingActivation,
): SignedRequest {
  const { context, agentState } = runtime;
  const { machineKey, encryptionKey } = agentState.keys;
  const machineId = activation.machine_id ?? agentState.state.machine_id;
  const body: DrmRequest = {
    license_key: activation.key,
    machine_id: machineId,
    // Always sent, so that a server that does not know the machine can still sign its reply.
    machine_public_key_pem: publicKeyPem(machineKey),
    encryption_key_pem: publicKeyPem(encryptionKey),
    platform: PLATFORM.toUpperCase(),
    software_version: VERSION,
    protocol: 2,
    label: (context.settings.agent.label ?? context.host.name()).slice(0, 100),
    host_hash: hostHash(context.host.id),
    fingerprint: fingerprintOf(componentsOf(context.host)),
    recovering: activation.recovering,
    replaces: activation.replaces,
    ...(replacesCurrentLicense(runtime, activation) ? {} : currentLicenseFields(runtime)),
  };
  const timestamp = String(toSeconds(agentState.time.stamp()));
  const unsigned = { path: DRM_PATHS[action], machineId, timestamp, nonce: randomUUID() };
  return signRequest({ ...unsigned, body: JSON.stringify(body) }, machineKey);
}

function currentLicenseFields(runtime: AgentRuntime): Partial<DrmRequest> {
  const { agentState, extensions } = runtime;
  const { state, grant } = agentState;
  return {
    lease: grant.entitlements[0]?.proof ?? state.lease ?? state.file_lease,
    spent_seconds: agentState.spentSeconds(),
    copy_token: state.copy_token,
    alerts: alertsOf(runtime),
    ...extensions.reports(),
  };
}
