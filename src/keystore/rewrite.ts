/** Puts a namespace's values under a fresh key: the step that migration and recovery share. */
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

/** Files that root rewrote would be closed to the user whose agent and programs need them. */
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

/** Asks the backend itself, never a cached key. */
export async function readContents(
  context: KeystoreContext,
  namespace: Namespace,
): Promise<Contents | undefined> {
  const namespaceFile = await readNamespaceFile(context, namespace);
  if (!namespaceFile) return undefined;
  const key = await fetchKey(context, namespaceFile);
  return { namespaceFile, key, values: openValues(namespaceFile, key) };
}

/** A vault to take the place of `former`, not yet written. A damaged value stays as it is, and stays damaged. */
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

/** Writes `copy` and reads it back. Only then does the former backend let go of its key. */
export async function switchTo(
  context: KeystoreContext,
  copy: Contents,
  former: NamespaceFile,
): Promise<void> {
  const { namespace, backend } = copy.namespaceFile;
  // A damaged value can be salvaged only with the key that it was sealed under.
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
