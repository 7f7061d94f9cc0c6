/** A request whose signature has held. */

import { type KeyObject, verify } from "node:crypto";
import { SECOND } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import type { JsonObject } from "../../../platform/json.ts";
import type { DrmAction, DrmRequest } from "../../../protocol/drm.ts";
import { type Trust, unverifiedPayload } from "../../../protocol/envelope.ts";
import { keyHash, parsePublicKey } from "../../../protocol/keys.ts";
import { type Lease, openLease } from "../../../protocol/lease.ts";
import { licenseId } from "../../../protocol/license-key.ts";
import { type SignedRequest, signedText } from "../../../protocol/signed-request.ts";
import type { Machine } from "../../licensing/machines/machine.ts";
import { malformed, readRequest } from "./parse.ts";
import { packKey, unpackKey } from "./public-key.ts";

/** How a request reached the server. */
export interface IncomingRequest {
  action: DrmAction;
  signed: SignedRequest;
  delivery: Machine["delivery"];
  /** For a request by file, the longest that its lease may last. */
  validForSeconds?: number | undefined;
}

export interface ParsedRequest extends IncomingRequest {
  request: DrmRequest;
  /** Normalized. */
  licenseKey: string;
  licenseId: string;
}

export interface AuthenticatedRequest extends ParsedRequest {
  now: number;
  /** The key that signed it. */
  key: Pick<Machine, "public_key" | "key_hash">;
  /** What its lease for this licence says. Unverified: a heartbeat pays for no signature that decides nothing. */
  shown: JsonObject | undefined;
  /** That lease, if this vendor signed it for this machine and key. A retired signing key counts only on request. */
  verifiedLease(options?: { evenIfRetired: boolean }): Lease | undefined;
}

export function parseRequest(incoming: IncomingRequest): ParsedRequest {
  const { request, licenseKey } = readRequest(incoming.signed);
  return { ...incoming, request, licenseKey, licenseId: licenseId(licenseKey) };
}

export async function authenticateRequest(
  parsed: ParsedRequest,
  machine: Machine | undefined,
  trust: Trust,
  now: number,
): Promise<AuthenticatedRequest> {
  const key = await signingKey(parsed, machine);
  const { lease: envelope, machine_id } = parsed.request;
  const payload = envelope && unverifiedPayload(envelope);
  const shown = payload?.license_id === parsed.licenseId ? payload : undefined;
  const verifiedLease: AuthenticatedRequest["verifiedLease"] = (options) => {
    const lease = shown && openLease(envelope, options?.evenIfRetired ? { ...trust, retired: [] } : trust);
    return lease?.machine_id === machine_id && lease.key_hash === key.key_hash ? lease : undefined;
  };
  return { ...parsed, now, key, shown, verifiedLease };
}

/** On the thread pool: it is the largest cost of a heartbeat, and a node's other cores are free. */
function isSignedWith(request: SignedRequest, key: KeyObject): Promise<boolean> {
  const [text, signature] = [Buffer.from(signedText(request)), Buffer.from(request.signature, "base64url")];
  return new Promise((resolve) =>
    verify("sha256", text, key, signature, (error, valid) => resolve(!error && valid)),
  );
}

async function signingKey(
  { signed, request, action }: ParsedRequest,
  machine: Machine | undefined,
): Promise<AuthenticatedRequest["key"]> {
  if (machine && (await isSignedWith(signed, unpackKey(machine.public_key)))) {
    return { public_key: machine.public_key, key_hash: machine.key_hash };
  }
  const pem = request.machine_public_key_pem;
  if (pem !== undefined || action === "activate") {
    const key = parsePublicKey(pem);
    if (!key) throw malformed("The request's machine_public_key_pem is no P-256 public key.");
    if (await isSignedWith(signed, key)) return { public_key: packKey(key), key_hash: keyHash(key) };
  } else if (!machine) {
    throw notActivated();
  }
  throw new LeaseholdError(
    "BAD_SIGNATURE",
    "The request was edited, or is not signed with the machine's key.",
  );
}

export function notActivated(): LeaseholdError {
  return new LeaseholdError("UNKNOWN_MACHINE", "The machine has not been activated under this licence.", {
    remedy: "Activate it.",
  });
}

/** Whether a person asked for this activation, as opposed to an agent mending itself. */
export function isManualActivation({ action, request }: ParsedRequest): boolean {
  return action === "activate" && request.recovering !== true;
}

/** When the lease that it shows ends, by its own account. */
export function heldUntil({ shown }: AuthenticatedRequest): number {
  return typeof shown?.not_after === "number" ? Math.floor(shown.not_after * SECOND) : 0;
}
