import type { LeaseholdError } from "../../../platform/errors.ts";
import type { DrmReply } from "../../../protocol/drm.ts";
import { type Envelope, type Signer, signEnvelope } from "../../../protocol/envelope.ts";
import { requestHash } from "../../../protocol/signed-request.ts";
import { type License, roundedPeriods } from "../../licensing/licenses/license.ts";
import { iso } from "../../licensing/licenses/views.ts";
import { grantedTo } from "../../licensing/machines/machine.ts";
import type { Outcome } from "../../licensing/seats/check-in.ts";
import type { Keyring } from "../../runtime/keyring.ts";
import type { ParsedRequest } from "./parse.ts";

function signerFor({ body }: ParsedRequest, keys: Keyring): Signer {
  return body.protocol === 2 ? keys.signer : keys.sentinelSigner;
}

/** The fields that bind a reply to its request, so that it cannot be replayed to another. */
function replyTo(
  parsed: ParsedRequest,
  now: number,
  keys: Keyring,
  status: DrmReply["status"],
  license?: License,
): DrmReply {
  const { body, signed } = parsed;
  const reply: DrmReply = {
    typ: "reply",
    status,
    machine_id: body.machine_id,
    license_key: body.license_key,
    request_nonce: signed.nonce,
    request_hash: requestHash(signed),
    responded_at: iso(now),
  };
  if (license) reply.updated_at = iso(license.updated_at);
  if (body.copy_token) reply.copy_token = body.copy_token;
  if (keys.retired && body.protocol === 2) reply.retired_keys = keys.retired;
  return reply;
}

export function signOutcome(
  parsed: ParsedRequest,
  now: number,
  keys: Keyring,
  outcome: Outcome,
  extensions: Partial<DrmReply>,
): Envelope {
  const { status, license, machine, lease, copyToken } = outcome;
  const signer = signerFor(parsed, keys);
  const reply = Object.assign(
    replyTo(parsed, now, keys, status, license),
    roundedPeriods(license),
    extensions,
  );
  reply.customer = license.customer;
  reply.expiry_date = (machine ? grantedTo(machine, license) : license).expiry_date;
  reply.decommission_pending = status === "DECOMMISSION_PENDING";
  // The lease has them too, so only Sentinel's activation needs a second copy.
  if (parsed.action === "activate" || parsed.body.protocol !== 2) reply.features = license.features;
  if (machine) reply.spent_seconds = machine.spent_seconds;
  if (copyToken) reply.copy_token = copyToken;
  if (lease) reply.lease = signEnvelope(lease, signer);
  return signEnvelope(reply, signer);
}

export function signRefusal(
  parsed: ParsedRequest,
  now: number,
  keys: Keyring,
  error: LeaseholdError,
  license?: License,
): Envelope {
  const reply = { ...replyTo(parsed, now, keys, "REFUSED", license), code: error.code, error: error.message };
  return signEnvelope(reply, signerFor(parsed, keys));
}
