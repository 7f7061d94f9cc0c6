import { randomUUID } from "node:crypto";
import { toSeconds } from "../../platform/duration.ts";
import { VERSION } from "../../platform/version.ts";
import { DRM_PATHS, type DrmAction, type DrmRequest } from "../../protocol/drm.ts";
import { fingerprintOf } from "../../protocol/fingerprint.ts";
import { publicKeyPem } from "../../protocol/keys.ts";
import { hostHash } from "../../protocol/lease.ts";
import { type SignedRequest, signRequest } from "../../protocol/signed-request.ts";
import { alertsOf } from "../alerts.ts";
import type { Parts } from "../parts.ts";
import type { Order } from "../state/state.ts";
import { componentsOf } from "../verdict/grant.ts";

const SYSTEMS: Record<string, string> = { win32: "windows" };
const PROCESSORS: Record<string, string> = { x64: "amd64", ia32: "386" };
const PLATFORM = `${SYSTEMS[process.platform] ?? process.platform}_${PROCESSORS[process.arch] ?? process.arch}`;

/** Whether an order leaves behind all that the machine has now: its lease, its budget and its secrets. */
export function startsAfresh({ ledger: { state } }: Parts, order: Order): boolean {
  return state.activated && (order.key !== state.license_key || order.machine_id !== undefined);
}

export function buildRequest(parts: Parts, action: DrmAction, order: Order): SignedRequest {
  const { context, ledger } = parts;
  const { machineKey, encryptionKey } = ledger.keys;
  const machineId = order.machine_id ?? ledger.state.machine_id;
  const body: DrmRequest = {
    license_key: order.key,
    machine_id: machineId,
    // Sent every time, so that even a server that does not know the machine can sign its answer.
    machine_public_key_pem: publicKeyPem(machineKey),
    encryption_key_pem: publicKeyPem(encryptionKey),
    platform: PLATFORM.toUpperCase(),
    software_version: VERSION,
    protocol: 2,
    label: (context.settings.agent.label ?? context.host.name()).slice(0, 100),
    host_hash: hostHash(context.host.id),
    fingerprint: fingerprintOf(componentsOf(context.host)),
    recovering: order.recovering,
    replaces: order.replaces,
    ...(startsAfresh(parts, order) ? {} : holdings(parts)),
  };
  const timestamp = String(toSeconds(ledger.time.stamp()));
  const unsigned = { path: DRM_PATHS[action], machineId, timestamp, nonce: randomUUID() };
  return signRequest({ ...unsigned, body: JSON.stringify(body) }, machineKey);
}

function holdings(parts: Parts): Partial<DrmRequest> {
  const { ledger, riders } = parts;
  const { state, grant } = ledger;
  return {
    lease: grant.entitlements[0]?.proof ?? state.lease ?? state.file_lease,
    spent_seconds: ledger.spentSeconds(),
    copy_token: state.copy_token,
    alerts: alertsOf(parts),
    ...riders.reports(),
  };
}
