import { dirname, resolve } from "node:path";
import { toLeaseholdError } from "../../platform/errors.ts";
import type { KeystoreContext, Namespace } from "../context.ts";
import { listNamespaces, withKeystoreLock, writeNamespaceFile } from "../directory.ts";
import { covers } from "../namespace-key.ts";
import { readRecord, recordOrChoice, writeRecord } from "../record.ts";
import { assertOwner, type Contents, copyOf, readContents, switchTo } from "../rewrite.ts";
import { encryptFor, RecoveryKey } from "./key.ts";

export interface CreateOptions {
  /** Whether the key also recovers database keys. This is automatic if it replaces a key that did. */
  databases?: boolean | undefined;
  /** Earlier recovery keys stop opening this keystore. They still open its older backups. */
  replace?: boolean | undefined;
  /** A new file to save the key in. It is written before the keystore is changed. */
  output?: string | undefined;
}

async function save({ disk }: KeystoreContext, key: RecoveryKey, path: string): Promise<void> {
  try {
    const file = await disk.open(path, "wx", 0o600);
    try {
      await file.writeFile(`${key.reveal()}\n`);
      await file.sync();
    } finally {
      await file.close();
    }
    await disk.syncDirectory(dirname(resolve(path)));
  } catch (error) {
    throw toLeaseholdError(error, `write the recovery key to ${path}`);
  }
}

/**
 * Creates a recovery key for the file keys, and optionally the database keys. Only its public half is stored,
 * which is enough to make later keys recoverable too.
 */
export async function createRecoveryKey(
  context: KeystoreContext,
  { replace = false, output, ...asked }: CreateOptions = {},
  key = RecoveryKey.generate(),
): Promise<{ key: RecoveryKey; databases: boolean; covered: Namespace[] }> {
  assertOwner(context);
  return withKeystoreLock(context, async () => {
    const { backend, recovery } = await recordOrChoice(context);
    const databases = asked.databases || (replace && recovery.some((earlier) => earlier.databases));
    const recipient = key.recipient(databases);
    const record = { backend, recovery: [...(replace ? [] : recovery), recipient] };
    const namespaces = await listNamespaces(context);
    const affected: Contents[] = [];
    for (const namespace of namespaces.filter((each) => covers({ databases: databases || replace }, each))) {
      const contents = await readContents(context, namespace);
      if (contents) affected.push(contents);
    }
    if (output !== undefined) await save(context, key, output);
    for (const contents of affected) {
      // The holder of an earlier recovery key may know the namespace key, so that key is replaced too.
      if (replace) await switchTo(context, await copyOf(context, record, contents), contents.namespaceFile);
      else {
        contents.namespaceFile.recovery.set(key.id, await encryptFor(recipient, contents.key));
        await writeNamespaceFile(context, contents.namespaceFile);
      }
    }
    await writeRecord(context, record);
    return { key, databases, covered: namespaces.filter((namespace) => covers(recipient, namespace)) };
  });
}

/**
 * Makes the recovery key of an earlier machine open this machine's keys too. It does nothing if this machine
 * has a recovery key, because `key` may be one that was replaced.
 */
export async function inheritRecoveryKey(context: KeystoreContext, key: RecoveryKey): Promise<void> {
  if ((await readRecord(context))?.recovery.length) return;
  await createRecoveryKey(context, { databases: true }, key);
}
