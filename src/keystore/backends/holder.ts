import type { Backend } from "../../platform/settings/keystore.ts";
import type { KeystoreContext } from "../context.ts";
import type { Vault } from "../vault.ts";

type Claim = Vault["claim"];

/** All that a backend does: it takes a vault's key, and gives it back for the claim that it issued. */
export interface KeyHolder {
  keep(key: Buffer): Promise<Claim>;
  fetch(claim: Claim): Promise<Buffer>;
  /** For a backend that keeps something outside the claim. */
  forget?(claim: Claim): Promise<void>;
}

export async function holderFor(context: KeystoreContext, backend: Backend): Promise<KeyHolder> {
  if (backend === "os") return (await import("./os.ts")).osHolder(context);
  if (backend === "tpm") return (await import("./tpm.ts")).tpmHolder(context);
  return (await import("./file.ts")).fileHolder(context);
}
