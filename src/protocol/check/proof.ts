/**
 * A "licensed" reply carries a proof: an envelope that the vendor signed. Knowing `ipc_secret` is not enough to
 * forge it.
 */
import { sha256 } from "../../platform/hash.ts";
import type { Envelope } from "../envelope.ts";

/** Identifies a proof, so that the agent need not send it again to a client that has already verified it. */
export function proofId({ payload }: Envelope): string {
  return sha256(payload).slice(0, 32);
}
