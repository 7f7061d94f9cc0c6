/** Verifies the server's replies, and maps refusals to errors and verdict reasons. */
import { LeaseholdError } from "../../platform/errors.ts";
import { printable } from "../../platform/text.ts";
import { type DrmReply, STATUS_CODES } from "../../protocol/drm.ts";
import { openEnvelope } from "../../protocol/envelope.ts";
import { openLease } from "../../protocol/lease.ts";
import { licenseId } from "../../protocol/license-key.ts";
import { absentOr, firstInvalidField, isNonNegativeNumber, isText } from "../../protocol/shape.ts";
import { stopReasonOf } from "../../protocol/statements.ts";
import { REASONS } from "../../protocol/verdict.ts";
import { remedyFor } from "../status/remedies.ts";
import { type Entitlement, entitlementOf, isLeaseOf, type MachineBinding } from "../verdict/grant.ts";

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
  /** The id of the licence that the reply is about. */
  licenseId: string;
  /** The reply's own lease, then any file lease that it renews. Empty if and only if the status is not `ACTIVE`. */
  leases: Entitlement[];
}

const SHAPE = {
  status: isText,
  spent_seconds: absentOr(isNonNegativeNumber),
  updated_at: absentOr(isText),
  stable_id: absentOr(isText),
};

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
  const about = { reply, respondedAt, licenseId: reply.stable_id ?? licenseId(expected.key) };
  if (reply.status !== "ACTIVE") return { ...about, leases: [] };
  const [lease, fileLease] = [reply.lease, reply.file_lease].map((proof) => {
    const opened = proof && openLease(proof, binding.trust);
    return opened && isLeaseOf(opened, expected.machineId, expected.key, binding)
      ? entitlementOf(opened, proof)
      : undefined;
  });
  return lease && { ...about, leases: fileLease ? [lease, fileLease] : [lease] };
}

/** Converts a verified reply that is not `ACTIVE` to an error. */
export function refusalIn({ reply }: VerifiedReply, source?: "air_gap"): LeaseholdError {
  const code = STATUS_CODES[reply.status] ?? reply.code ?? "BAD_REPLY";
  const reason = code === "UNKNOWN_LICENSE" ? "unknown_license" : stopReasonOf(code);
  const expired = reply.status === "EXPIRED" && `The licence expired on ${reply.expiry_date}.`;
  const message =
    expired || reply.error || (reason ? REASONS[reason] : `The server answered ${reply.status}.`);
  const replace = isText(reply.replaceable) ? printable(reply.replaceable) : undefined;
  // The server's message then ends with the command that takes that seat.
  if (replace)
    return new LeaseholdError(code, printable(message), {
      remedy: "Otherwise ask the vendor for a seat.",
      details: { replace },
    });
  return new LeaseholdError(code, printable(message), { remedy: reason && remedyFor(reason, source) });
}
