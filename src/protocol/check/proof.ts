/** What backs a yes: the vendor's signature, which an impostor that knows `ipc_secret` cannot make. */
import { sha256 } from "../../platform/hash.ts";
import type { Envelope } from "../envelope.ts";

/** Names a proof, so that a client that has verified it need not be sent it again. */
export function proofId({ payload }: Envelope): string {
  return sha256(payload).slice(0, 32);
}
