import type { LeaseholdError } from "../../../platform/errors.ts";
import type { DrmReply } from "../../../protocol/drm.ts";
import { type Envelope, type Signer, signEnvelope } from "../../../protocol/envelope.ts";
import { requestHash } from "../../../protocol/signed-request.ts";
import { type License, roundedPeriods } from "../../licensing/licenses/license.ts";
import { iso } from "../../licensing/licenses/views.ts";
import { grantedTo } from "../../licensing/machines/machine.ts";
import type { Outcome } from "../../licensing/seats/check-in.ts";
import type { Keyring } from "../../runtime/keyring.ts";
import type { AuthenticatedRequest } from "./authenticate.ts";

function signerFor({ request }: AuthenticatedRequest, keys: Keyring): Signer {
  return request.protocol === 2 ? keys.signer : keys.sentinelSigner;
}

/** Ties a reply to its request. */
function replyTo(
  visit: AuthenticatedRequest,
  keys: Keyring,
  status: DrmReply["status"],
  license?: License,
): DrmReply {
  const { request, signed, now } = visit;
  const reply: DrmReply = {
    typ: "reply",
    status,
    machine_id: request.machine_id,
    license_key: request.license_key,
    request_nonce: signed.nonce,
    request_hash: requestHash(signed),
    responded_at: iso(now),
  };
  if (license) reply.updated_at = iso(license.updated_at);
  if (request.copy_token) reply.copy_token = request.copy_token;
  if (keys.retired && request.protocol === 2) reply.retired_keys = keys.retired;
  return reply;
}

export function signOutcome(
  visit: AuthenticatedRequest,
  keys: Keyring,
  outcome: Outcome,
  riders: Partial<DrmReply>,
): Envelope {
  const { status, license, machine, lease, copyToken } = outcome;
  const signer = signerFor(visit, keys);
  const reply = Object.assign(replyTo(visit, keys, status, license), roundedPeriods(license), riders);
  reply.customer = license.customer;
  reply.expiry_date = (machine ? grantedTo(machine, license) : license).expiry_date;
  reply.decommission_pending = status === "DECOMMISSION_PENDING";
  // The lease has them too, so only Sentinel's activation needs a second copy.
  if (visit.action === "activate" || visit.request.protocol !== 2) reply.features = license.features;
  if (machine) reply.spent_seconds = machine.spent_seconds;
  if (copyToken) reply.copy_token = copyToken;
  if (lease) reply.lease = signEnvelope(lease, signer);
  return signEnvelope(reply, signer);
}

export function signRefusal(
  visit: AuthenticatedRequest,
  keys: Keyring,
  error: LeaseholdError,
  license?: License,
): Envelope {
  const reply = { ...replyTo(visit, keys, "REFUSED", license), code: error.code, error: error.message };
  return signEnvelope(reply, signerFor(visit, keys));
}
