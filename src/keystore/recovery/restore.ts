import { hasCode, LeaseholdError } from "../../platform/errors.ts";
import type { Backend } from "../../platform/settings/keystore.ts";
import type { KeystoreContext, Namespace } from "../context.ts";
import {
  readNamespaceFile,
  setNamespaceFileAside,
  withKeystoreLock,
  writeNamespaceFile,
} from "../directory.ts";
import { type KeystoreRecord, readRecord, recordOrChoice, writeRecord } from "../record.ts";
import { assertOwner, type Contents, copyOf, readContents } from "../rewrite.ts";
import type { RecoveryKey } from "./key.ts";
import { type Finding, openWith, type RecoveryScan, scanRecoverable } from "./scan.ts";

export interface RestoreOptions {
  /** The backup to read: see `scanRecoverable`. Defaults to the data directory itself. */
  from?: string | undefined;
  /** The backend to restore into. Defaults to the recorded backend. */
  to?: Backend | undefined;
}

export interface Outcome {
  namespace: Namespace;
  /** `conflict` means that an entry already has a different value on this machine. That value is kept. */
  result: Finding["result"] | "restored" | "intact" | "conflict";
  keys: number | undefined;
}

function ignoreUnlessNewerFormat(error: unknown): undefined {
  if (hasCode(error, "UNSUPPORTED_VERSION")) throw error;
  return undefined;
}

function copyInto(context: KeystoreContext, record: KeystoreRecord, contents: Contents): Promise<Contents> {
  return copyOf(context, record, contents).catch((error: unknown) => {
    if (!(error instanceof LeaseholdError) || record.backend === "file") throw error;
    const remedy = `${error.remedy} Or restore to another backend, with --to file.`;
    throw new LeaseholdError(error.code, error.message, { remedy, cause: error });
  });
}

/**
 * Restores one namespace. Existing values are kept, because they may be newer than the backup. An existing
 * file that cannot be decrypted is set aside.
 */
async function restoreOne(
  context: KeystoreContext,
  record: KeystoreRecord,
  key: RecoveryKey,
  source: Contents,
): Promise<Outcome["result"]> {
  const { namespace } = source.namespaceFile;
  const working = await readContents(context, namespace).catch(ignoreUnlessNewerFormat);
  const storedFile = await readNamespaceFile(context, namespace).catch(ignoreUnlessNewerFormat);
  const present = working ?? (storedFile && (await openWith(key, storedFile).catch(ignoreUnlessNewerFormat)));
  const values = new Map(present?.values);
  const missing = [...source.values].filter(
    ([name, value]) => !values.has(name) || (value && !values.get(name)),
  );
  const conflict = [...source.values].some(
    ([name, value]) => value && values.get(name)?.equals(value) === false,
  );
  if (working && missing.length === 0) return conflict ? "conflict" : "intact";
  for (const [name, value] of missing) values.set(name, value);
  const entries = new Map([...source.namespaceFile.entries, ...(present?.namespaceFile.entries ?? [])]);
  const copy = await copyInto(context, record, {
    ...source,
    namespaceFile: { ...source.namespaceFile, entries },
    values,
  });
  await writeRecord(context, record);
  if (!present) await setNamespaceFileAside(context, namespace);
  await writeNamespaceFile(context, copy.namespaceFile);
  return conflict ? "conflict" : "restored";
}

/**
 * Returns the recovery keys that a new machine inherits from the old one, so that they also recover its
 * future keys.
 */
function inherited({ recipients, findings }: RecoveryScan, key: RecoveryKey): KeystoreRecord["recovery"] {
  if (recipients.some(({ id }) => id === key.id)) return recipients;
  return [
    key.recipient(findings.some(({ namespace, contents }) => contents && namespace.startsWith("database"))),
  ];
}

/**
 * Sets the agent's keys aside if they are in another backend and cannot be read. Otherwise the agent would
 * wait for that backend for ever, instead of recovering its seat from the server.
 */
async function setAsideUnreadableAgentKeys(context: KeystoreContext, backend: Backend): Promise<void> {
  const namespaceFile = await readNamespaceFile(context, "agent").catch(ignoreUnlessNewerFormat);
  if (!namespaceFile || namespaceFile.backend === backend) return;
  await readContents(context, "agent").catch(() => setNamespaceFileAside(context, "agent"));
}

/**
 * Restores the keys that `key` can decrypt into this machine's keystore. After a crash, call it again to
 * finish.
 */
export async function restore(
  context: KeystoreContext,
  key: RecoveryKey,
  { from, to }: RestoreOptions = {},
): Promise<{ backend: Backend; namespaces: Outcome[] }> {
  assertOwner(context);
  const found = await scanRecoverable(context, key, from);
  return withKeystoreLock(context, async () => {
    const backend = to ?? (await recordOrChoice(context)).backend;
    const own = (await readRecord(context))?.recovery ?? [];
    const record = { backend, recovery: own.length > 0 ? own : inherited(found, key) };
    const namespaces: Outcome[] = [];
    for (const { namespace, result, contents } of found.findings) {
      const outcome = contents && (await restoreOne(context, record, key, contents));
      namespaces.push({
        namespace,
        result: result === "opens" && outcome ? outcome : result,
        keys: contents?.values.size,
      });
    }
    await writeRecord(context, record);
    if (to) await setAsideUnreadableAgentKeys(context, to);
    return { backend, namespaces };
  });
}
