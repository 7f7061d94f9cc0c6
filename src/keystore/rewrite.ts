/** Re-encrypts a namespace's values under a new key. Migration and recovery both use this. */
import { statSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { LeaseholdError, messageOf } from "../platform/errors.ts";
import type { KeystoreContext, Namespace } from "./context.ts";
import { copyEntriesAside, isNeededAside, readNamespaceFile, replaceNamespaceFile } from "./directory.ts";
import { type NamespaceFile, openValues, putValue, type Values } from "./namespace-file.ts";
import { fetchKey, loadBackend, newNamespaceFile, type UnlockedNamespace } from "./namespace-key.ts";
import { type KeystoreRecord, recordPath } from "./record.ts";

export interface Contents extends UnlockedNamespace {
  values: Values;
}

/**
 * Throws if root is about to change another user's keystore. That user could not read the files that root
 * writes.
 */
export function assertOwner(context: KeystoreContext): void {
  const owner = statSync(recordPath(context), { throwIfNoEntry: false })?.uid;
  if (!owner || process.getuid?.() !== 0) return;
  throw new LeaseholdError(
    "PERMISSION_DENIED",
    `The keystore in ${context.dataDir} belongs to user ${owner}.`,
    {
      remedy: `Run the command as that user, as with sudo -u '#${owner}'.`,
    },
  );
}

/** Reads and decrypts a namespace. The key always comes from the backend, never from a cache. */
export async function readContents(
  context: KeystoreContext,
  namespace: Namespace,
): Promise<Contents | undefined> {
  const namespaceFile = await readNamespaceFile(context, namespace);
  if (!namespaceFile) return undefined;
  const key = await fetchKey(context, namespaceFile);
  return { namespaceFile, key, values: openValues(namespaceFile, key) };
}

/**
 * Returns a copy under a new key, without writing it. A damaged value is copied unchanged, and stays
 * unreadable.
 */
export async function copyOf(
  context: KeystoreContext,
  record: KeystoreRecord,
  { namespaceFile: former, values }: Contents,
): Promise<Contents> {
  const { namespaceFile, key } = await newNamespaceFile(context, former.namespace, record);
  for (const [name, value] of values) {
    if (value) putValue(namespaceFile, key, name, value);
    else namespaceFile.entries.set(name, former.entries.get(name) ?? "");
  }
  return { namespaceFile, key, values };
}

/** Writes `copy` and reads it back. Only then is the old key deleted from the previous backend. */
export async function switchTo(
  context: KeystoreContext,
  copy: Contents,
  former: NamespaceFile,
): Promise<void> {
  const { namespace, backend } = copy.namespaceFile;
  // Keep damaged values with their original key, because they can be repaired only with that key.
  const damaged = [...copy.values.keys()].filter((name) => !copy.values.get(name));
  if (damaged.length > 0) await copyEntriesAside(context, former, damaged);
  await replaceNamespaceFile(context, copy.namespaceFile);
  try {
    if (!isDeepStrictEqual((await readContents(context, namespace))?.values, copy.values)) {
      throw new LeaseholdError(
        "KEYSTORE_CORRUPT",
        `The ${backend} keystore gave back other keys for ${namespace}.`,
        {
          remedy: "They stay where they were. Check the disk.",
        },
      );
    }
  } catch (error) {
    await replaceNamespaceFile(context, former);
    throw error;
  }
  await release(context, former).catch((error: unknown) => {
    context.log("warn", `The ${former.backend} keystore still holds a former key: ${messageOf(error)}`);
  });
}

async function release(context: KeystoreContext, former: NamespaceFile): Promise<void> {
  const keyBackend = await loadBackend(context, former.backend);
  if (keyBackend.deleteKey && !(await isNeededAside(context, former)))
    await keyBackend.deleteKey(former.claim);
}
