/** Verifies the server's replies, and maps refusals to errors and verdict reasons. */
import { type ErrorCode, LeaseholdError } from "../../platform/errors.ts";
import { printable } from "../../platform/text.ts";
import type { DrmReply, ReplyStatus } from "../../protocol/drm.ts";
import { openEnvelope } from "../../protocol/envelope.ts";
import { type Lease, openLease } from "../../protocol/lease.ts";
import { absentOr, firstInvalidField, isNonNegativeNumber, isText } from "../../protocol/shape.ts";
import { REASONS, type Reason } from "../../protocol/verdict.ts";
import { remedyFor } from "../status/remedies.ts";
import { isLeaseOf, type MachineBinding } from "../verdict/grant.ts";

/** The request that a reply must match. */
export interface ExpectedReply {
  hash: string;
  nonce: string;
  machineId: string;
  key: string;
}

export interface VerifiedReply {
  reply: DrmReply;
  respondedAt: number;
  /** Present if and only if the status is `ACTIVE`. */
  lease: Lease | undefined;
}

const SHAPE = { status: isText, spent_seconds: absentOr(isNonNegativeNumber), updated_at: absentOr(isText) };

/** Returns undefined unless the vendor signed the reply, and it matches exactly this request. */
export function verifyReply(
  envelope: unknown,
  expected: ExpectedReply,
  binding: MachineBinding,
): VerifiedReply | undefined {
  const payload = openEnvelope(envelope, binding.trust, "reply");
  if (!payload || firstInvalidField(payload, SHAPE)) return undefined;
  const reply = payload as unknown as DrmReply;
  const respondedAt = Date.parse(reply.responded_at);
  const matches =
    reply.request_hash === expected.hash &&
    reply.request_nonce === expected.nonce &&
    reply.machine_id === expected.machineId &&
    reply.license_key === expected.key;
  if (!matches || Number.isNaN(respondedAt)) return undefined;
  if (reply.status !== "ACTIVE") return { reply, respondedAt, lease: undefined };
  const lease = openLease(reply.lease, binding.trust);
  const ours = lease && isLeaseOf(lease, expected.machineId, expected.key, binding);
  return ours ? { reply, respondedAt, lease } : undefined;
}

const CODES: Partial<Record<ReplyStatus, ErrorCode>> = {
  SUSPENDED: "LICENSE_SUSPENDED",
  REVOKED: "LICENSE_REVOKED",
  EXPIRED: "LICENSE_EXPIRED",
  RELEASED: "MACHINE_RELEASED",
  DECOMMISSION_PENDING: "MACHINE_DECOMMISSIONED",
  DECOMMISSIONED: "MACHINE_DECOMMISSIONED",
};

const END_REASONS: Partial<Record<ErrorCode, Reason>> = {
  LICENSE_SUSPENDED: "suspended",
  LICENSE_REVOKED: "revoked",
  LICENSE_EXPIRED: "license_expired",
  LICENSE_NOT_YET_VALID: "not_yet_valid",
  MACHINE_RELEASED: "released",
  MACHINE_DECOMMISSIONED: "decommissioned",
  MACHINE_KEY_MISMATCH: "wrong_machine",
  MACHINE_COPIED: "copied",
  WRONG_MACHINE: "wrong_machine",
  NO_SEATS: "no_seats",
  TRIAL_USED: "trial_used",
};

/**
 * Returns the verdict reason if this error ends the licence. Any other error may be a fault of the server, and
 * leaves the licence as it is.
 */
export function endReasonOf(code: ErrorCode): Reason | undefined {
  return END_REASONS[code];
}

/** Converts a verified reply that is not `ACTIVE` to an error. */
export function refusalIn({ reply }: VerifiedReply): LeaseholdError {
  const code = CODES[reply.status] ?? reply.code ?? "BAD_REPLY";
  const reason = code === "UNKNOWN_LICENSE" ? "unknown_license" : endReasonOf(code);
  const expired = reply.status === "EXPIRED" && `The licence expired on ${reply.expiry_date}.`;
  const message =
    expired || reply.error || (reason ? REASONS[reason] : `The server answered ${reply.status}.`);
  return new LeaseholdError(code, printable(message), { remedy: reason && remedyFor(reason) });
}
