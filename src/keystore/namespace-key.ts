/** Creates and loads the key that encrypts a namespace. */
import { createHash, randomBytes } from "node:crypto";
import { LeaseholdError } from "../platform/errors.ts";
import type { Backend } from "../platform/settings/keystore.ts";
import type { KeystoreContext, Namespace } from "./context.ts";
import { listNamespaces, readNamespaceFile } from "./directory.ts";
import { isHostBound, type KeyBackend, type NamespaceFile } from "./namespace-file.ts";
import type { KeystoreRecord, Recipient } from "./record.ts";

export interface UnlockedNamespace {
  namespaceFile: NamespaceFile;
  key: Buffer;
}

export async function fetchKey(context: KeystoreContext, namespaceFile: NamespaceFile): Promise<Buffer> {
  if (!isHostBound(namespaceFile))
    return (await loadBackend(context, namespaceFile.backend)).loadKey(namespaceFile.claim);
  return createHash("sha256").update(`${context.appName}-keystore:${context.hostId}`).digest();
}

/**
 * Throws if some namespaces use a key file and the current key file opens none of them. A namespace created
 * under a new or wrong key file would become unreadable when the original file is restored.
 */
export async function assertKeyFile(context: KeystoreContext): Promise<void> {
  let lastError: unknown;
  for (const namespace of (await listNamespaces(context)).filter((each) => each !== "agent")) {
    const namespaceFile = await readNamespaceFile(context, namespace).catch(() => undefined);
    if (namespaceFile?.backend !== "file") continue;
    try {
      await fetchKey(context, namespaceFile);
      return;
    } catch (error) {
      lastError = error;
    }
  }
  if (lastError) throw lastError;
}

/**
 * Whether a recovery key applies to a namespace. It never applies to the agent's keys, because that would
 * allow a seat to be copied. The agent recovers its seat from the server instead.
 */
export function covers({ databases }: Pick<Recipient, "databases">, namespace: Namespace): boolean {
  return namespace.startsWith("files") || (databases && namespace.startsWith("database"));
}

/**
 * Returns an empty namespace with a new key, without writing it. The key is read back from the backend as a
 * check.
 */
export async function newNamespaceFile(
  context: KeystoreContext,
  namespace: Namespace,
  { backend, recovery }: KeystoreRecord,
): Promise<UnlockedNamespace> {
  const namespaceFile: NamespaceFile = {
    namespace,
    backend,
    claim: {},
    recovery: new Map(),
    entries: new Map(),
  };
  if (isHostBound(namespaceFile)) return { namespaceFile, key: await fetchKey(context, namespaceFile) };
  const key = randomBytes(32);
  namespaceFile.claim = await (await loadBackend(context, backend)).storeKey(key);
  const returned = await fetchKey(context, namespaceFile);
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
    namespaceFile.recovery.set(recipient.id, await encryptFor(recipient, key));
  }
  return { namespaceFile, key };
}

export async function loadBackend(context: KeystoreContext, backend: Backend): Promise<KeyBackend> {
  if (backend === "os") return (await import("./backends/os.ts")).osBackend(context);
  if (backend === "tpm") return (await import("./backends/tpm.ts")).tpmBackend(context);
  return (await import("./backends/file.ts")).fileBackend(context);
}
