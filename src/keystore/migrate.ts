import { randomBytes } from "node:crypto";
import { hasCode } from "../platform/errors.ts";
import type { Backend } from "../platform/settings/keystore.ts";
import type { KeystoreContext, Namespace } from "./context.ts";
import { listNamespaces, setNamespaceFileAside, withKeystoreLock } from "./directory.ts";
import { loadBackend } from "./namespace-key.ts";
import { type KeystoreRecord, readRecord, writeRecord } from "./record.ts";
import { assertOwner, type Contents, copyOf, readContents, switchTo } from "./rewrite.ts";

export interface Migration {
  backend: Backend;
  moved: { namespace: Namespace; from: Backend; keys: number }[];
  set_aside: Namespace[];
}

interface MigrateOptions {
  /**
   * Sets aside the namespaces that cannot be read, for example because their TPM has failed, and continues.
   * Nothing is deleted.
   */
  setAside?: boolean | undefined;
}

/**
 * Checks that the backend can store and return a key. This is skipped for the `file` backend if only the
 * agent's keys move: they need no key file, and the check would create one.
 */
async function probeBackend(context: KeystoreContext, backend: Backend, moving: Contents[]): Promise<void> {
  if (backend === "file" && moving.every(({ namespaceFile }) => namespaceFile.namespace === "agent")) return;
  const keyBackend = await loadBackend(context, backend);
  const claim = await keyBackend.storeKey(randomBytes(32));
  await keyBackend.loadKey(claim);
  await keyBackend.deleteKey?.(claim);
}

/**
 * Warns about recovery keys that no longer open a namespace. A new namespace key is encrypted only to the
 * recovery keys in `keystore.json`, and that file may have been lost.
 */
function warnOfDroppedKeys(
  { log }: KeystoreContext,
  { recovery }: KeystoreRecord,
  { namespaceFile }: Contents,
): void {
  for (const id of namespaceFile.recovery.keys()) {
    if (recovery.some((recipient) => recipient.id === id)) continue;
    log(
      "warn",
      `The recovery key ${id} is not on record, and no longer opens ${namespaceFile.namespace}. Run \`leasehold keystore recovery create\`.`,
    );
  }
}

/**
 * Moves every namespace to `backend`. Each namespace file names its own backend and is replaced atomically,
 * so every key stays readable throughout. After a crash, call it again to finish.
 */
export async function migrate(
  context: KeystoreContext,
  backend: Backend,
  options: MigrateOptions = {},
): Promise<Migration> {
  assertOwner(context);
  return withKeystoreLock(context, async () => {
    const record = { recovery: [], ...(await readRecord(context)), backend };
    const readable: Contents[] = [];
    const unreadable: Namespace[] = [];
    for (const namespace of await listNamespaces(context)) {
      try {
        const contents = await readContents(context, namespace);
        if (contents) readable.push(contents);
      } catch (error) {
        if (!options.setAside || hasCode(error, "UNSUPPORTED_VERSION")) throw error;
        unreadable.push(namespace);
      }
    }
    await probeBackend(context, backend, readable);
    await writeRecord(context, record);
    for (const namespace of unreadable) await setNamespaceFileAside(context, namespace);
    for (const contents of readable) {
      await switchTo(context, await copyOf(context, record, contents), contents.namespaceFile);
      warnOfDroppedKeys(context, record, contents);
    }
    const moved = readable.map(({ namespaceFile, values }) => ({
      namespace: namespaceFile.namespace,
      from: namespaceFile.backend,
      keys: values.size,
    }));
    return { backend, moved, set_aside: unreadable };
  });
}
