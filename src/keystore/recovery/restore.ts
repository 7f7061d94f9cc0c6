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
  /** See `survey`. By default, the data directory itself. */
  from?: string | undefined;
  /** By default, the recorded backend. */
  to?: Backend | undefined;
}

export interface Outcome {
  namespace: Namespace;
  /** In a `conflict`, a name holds another value here, which is kept. */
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

/** What is here already wins, since it may be newer than the backup. What cannot be opened is set aside. */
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

/** A new machine takes over the recovery keys of the old, so that they open what it makes as well. */
function inherited({ recipients, findings }: RecoveryScan, key: RecoveryKey): KeystoreRecord["recovery"] {
  if (recipients.some(({ id }) => id === key.id)) return recipients;
  return [
    key.recipient(findings.some(({ namespace, contents }) => contents && namespace.startsWith("database"))),
  ];
}

/** Left under a backend that this machine lacks, the agent would wait for ever instead of recovering its seat. */
async function setAsideUnreadableAgentKeys(context: KeystoreContext, backend: Backend): Promise<void> {
  const namespaceFile = await readNamespaceFile(context, "agent").catch(ignoreUnlessNewerFormat);
  if (!namespaceFile || namespaceFile.backend === backend) return;
  await readContents(context, "agent").catch(() => setNamespaceFileAside(context, "agent"));
}

/** Puts the keys that `key` opens into this machine's keystore. After a crash, the same call finishes the work. */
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
