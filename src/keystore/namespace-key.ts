/** Where a vault's key comes from. */
import { createHash, randomBytes } from "node:crypto";
import { LeaseholdError } from "../platform/errors.ts";
import type { Backend } from "../platform/settings/keystore.ts";
import type { KeystoreContext, Namespace } from "./context.ts";
import { listNamespaces, readVault } from "./directory.ts";
import { isHostBound, type KeyHolder, type Vault } from "./namespace-file.ts";
import type { KeystoreRecord, Recipient } from "./record.ts";

export interface OpenVault {
  vault: Vault;
  key: Buffer;
}

export async function fetchKey(context: KeystoreContext, vault: Vault): Promise<Buffer> {
  if (!isHostBound(vault)) return (await holderFor(context, vault.backend)).fetch(vault.claim);
  return createHash("sha256").update(`${context.appName}-keystore:${context.hostId}`).digest();
}

/**
 * Throws if keys are stored under a key file and the present one opens none of them. A namespace begun
 * under a new or a stray key file would be lost when the original is put back.
 */
export async function assertKeyFile(context: KeystoreContext): Promise<void> {
  let refusal: unknown;
  for (const namespace of (await listNamespaces(context)).filter((each) => each !== "agent")) {
    const vault = await readVault(context, namespace).catch(() => undefined);
    if (vault?.backend !== "file") continue;
    try {
      await fetchKey(context, vault);
      return;
    } catch (error) {
      refusal = error;
    }
  }
  if (refusal) throw refusal;
}

/** The agent's keys are never recoverable: that would let a seat be copied. The server gives it back. */
export function covers({ databases }: Pick<Recipient, "databases">, namespace: Namespace): boolean {
  return namespace.startsWith("files") || (databases && namespace.startsWith("database"));
}

/** An empty vault, not yet written, under a fresh key that the backend has given back once already. */
export async function newVault(
  context: KeystoreContext,
  namespace: Namespace,
  { backend, recovery }: KeystoreRecord,
): Promise<OpenVault> {
  const vault: Vault = { namespace, backend, claim: {}, recovery: new Map(), entries: new Map() };
  if (isHostBound(vault)) return { vault, key: await fetchKey(context, vault) };
  const key = randomBytes(32);
  vault.claim = await (await holderFor(context, backend)).keep(key);
  const returned = await fetchKey(context, vault);
  if (!returned.equals(key)) {
    throw new LeaseholdError(
      "KEYSTORE_UNREACHABLE",
      `The ${backend} keystore did not keep the key it was given.`,
      {
        remedy: "Nothing was stored there. Choose another backend.",
      },
    );
  }
  for (const recipient of recovery.filter((each) => covers(each, namespace))) {
    const { encryptFor } = await import("./recovery/key.ts");
    vault.recovery.set(recipient.id, await encryptFor(recipient, key));
  }
  return { vault, key };
}

export async function holderFor(context: KeystoreContext, backend: Backend): Promise<KeyHolder> {
  if (backend === "os") return (await import("./backends/os.ts")).osHolder(context);
  if (backend === "tpm") return (await import("./backends/tpm.ts")).tpmHolder(context);
  return (await import("./backends/file.ts")).fileHolder(context);
}
