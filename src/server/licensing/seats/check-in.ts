/** What one visit does to its machine's row, and how it is answered. Nothing here reads or writes. */
import { formatDuration, toSeconds } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import type { ReplyStatus } from "../../../protocol/drm.ts";
import { normalizeFingerprint } from "../../../protocol/fingerprint.ts";
import { parsePublicKey } from "../../../protocol/keys.ts";
import type { Lease } from "../../../protocol/lease.ts";
import { type AuthenticatedRequest, heldUntil } from "../../api/device/authenticate.ts";
import { malformed, singleLine, storedAlerts } from "../../api/device/parse.ts";
import { type License, statusOf } from "../licenses/license.ts";
import { leaseSeconds } from "../licenses/terms.ts";
import type { HistoryEntry } from "../machines/history.ts";
import { grantedTo, grantLease, type Machine } from "../machines/machine.ts";
import { isoUntil } from "../machines/views.ts";
import { type CopyTokens, rollToken } from "./copy-tokens.ts";
import { isOvertaken, rememberRequest } from "./replay.ts";

export interface Outcome {
  status: ReplyStatus;
  license: License;
  machine?: Machine;
  lease?: Lease;
  copyToken?: string | undefined;
}

export interface CheckIn extends Outcome {
  machine: Machine;
  notes: HistoryEntry[];
}

export function checkIn(visit: AuthenticatedRequest, license: License, before: Machine): CheckIn {
  const { machine, copyToken, notes } = detectReplayAndCopies(visit, license, before);
  Object.assign(machine, reportedBy(visit, before));
  const status =
    machine.status === "ACTIVE"
      ? statusOf(grantedTo(machine, license), visit.now)
      : statusWithoutSeat(machine);
  machine.outcome = status;
  notes.push(...notesOnStatusChange(visit, before, status));
  if (status !== "ACTIVE") return { status, license, machine, copyToken, notes };

  const byFile = visit.delivery === "file";
  const granted = grantLease(machine, license, {
    now: visit.now,
    heldUntil: heldUntil(visit),
    seconds: byFile ? (visit.validForSeconds ?? Infinity) : leaseSeconds(license),
    delivery: byFile ? "air_gap" : undefined,
  });
  if (byFile) {
    const message = `It was sent a lease by file, until ${isoUntil(granted.machine.lease_until)}.`;
    notes.push({ event: "answered", message });
  }
  return { status, license, copyToken, notes, ...granted };
}

function statusWithoutSeat({ status }: Machine): ReplyStatus {
  return status === "DECOMMISSIONED" || status === "DECOMMISSION_PENDING" ? status : "RELEASED";
}

/** The machine's replay window with this request in it, or undefined for a replay. */
export function replayWindowWith(
  { signed, request, action, now }: AuthenticatedRequest,
  machine: Machine,
): string | undefined {
  const { latest }: CopyTokens = JSON.parse(machine.tokens);
  const provenFresh = action === "heartbeat" && latest !== undefined && request.copy_token === latest;
  return rememberRequest(machine.replay, signed, toSeconds(now), provenFresh);
}

export function replayed(): LeaseholdError {
  return new LeaseholdError("REPLAYED", "The server has seen this request before.");
}

function detectReplayAndCopies(
  visit: AuthenticatedRequest,
  license: License,
  before: Machine,
): Pick<CheckIn, "machine" | "copyToken" | "notes"> {
  // Files cross in the post, and may be answered twice. Neither says anything about the machine.
  if (visit.delivery === "file") return { machine: { ...before }, notes: [] };
  const replay = replayWindowWith(visit, before);
  if (replay === undefined) throw replayed();
  const machine = { ...before, replay };
  if (visit.request.protocol !== 2) return { machine, notes: [] };

  const stored: CopyTokens = JSON.parse(before.tokens);
  const echoed = visit.request.copy_token;
  const { finding, tokens } = rollToken(stored, echoed);
  if (finding === "barred" && license.on_copy === "refuse") {
    throw new LeaseholdError("MACHINE_COPIED", "Another machine uses this identity, and was there first.", {
      remedy: "Run `leasehold agent activate` on this copy, for a seat of its own.",
    });
  }
  // A request that was held up until after its own retry: nobody is waiting for this token.
  if (finding === "none" && echoed !== stored.latest && isOvertaken(before.replay, visit.signed)) {
    return { machine, notes: [] };
  }
  machine.tokens = JSON.stringify(tokens);
  if (finding !== "rival" || machine.copied_at !== null)
    return { machine, copyToken: tokens.latest, notes: [] };
  machine.copied_at = visit.now;
  const note: HistoryEntry = {
    event: "copy_detected",
    message: "Two machines are using its identity.",
    reach: "audit",
  };
  return { machine, copyToken: tokens.latest, notes: [note] };
}

function reportedBy({ request, now, delivery }: AuthenticatedRequest, machine: Machine): Partial<Machine> {
  const { label, platform, software_version, fingerprint, encryption_key_pem: pem } = request;
  const reported: Partial<Machine> = {
    label: label ? singleLine(label) : machine.label,
    platform: platform ? singleLine(platform) : machine.platform,
    software_version: software_version ? singleLine(software_version) : machine.software_version,
    host_hash: request.host_hash ?? machine.host_hash,
    protocol: request.protocol === 2 ? 2 : 1,
    delivery,
    last_seen_at: now,
    spent_seconds: Math.max(machine.spent_seconds, Math.floor(request.spent_seconds ?? 0)),
    alerts: storedAlerts(request.alerts),
  };
  if (fingerprint && fingerprint !== machine.fingerprint) {
    reported.fingerprint = normalizeFingerprint(fingerprint) ?? machine.fingerprint;
  }
  if (pem && pem !== machine.encryption_key_pem) {
    if (pem.includes("\0") || !parsePublicKey(pem)) {
      throw malformed("The request's encryption_key_pem is no P-256 public key.");
    }
    reported.encryption_key_pem = pem;
  }
  return reported;
}

function notesOnStatusChange(
  { now }: AuthenticatedRequest,
  before: Machine,
  status: ReplyStatus,
): HistoryEntry[] {
  if (status !== before.outcome) return [{ event: "told", message: `It was answered ${status}.` }];
  const lapsed = status === "ACTIVE" && before.lease_until > 0 && now >= before.lease_until;
  if (!lapsed) return [];
  const [silent, without] = [before.last_seen_at, before.lease_until].map((time) =>
    formatDuration(now - time),
  );
  return [
    { event: "returned", message: `It was heard from after ${silent}, the last ${without} without a lease.` },
  ];
}
