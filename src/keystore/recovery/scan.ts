/**
 * Finds the namespaces that a recovery key can decrypt. It needs only the stored files: no backend, host id
 * or network.
 */
import { stat } from "node:fs/promises";
import { resolve } from "node:path";
import { hasCode, LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import type { KeystoreContext, Namespace } from "../context.ts";
import { keysDirectory, namespaceFilePath, namespacesIn } from "../directory.ts";
import { type NamespaceFile, openValues, parseNamespaceFile } from "../namespace-file.ts";
import { covers } from "../namespace-key.ts";
import { parseRecord, type Recipient, recordPath } from "../record.ts";
import type { Contents } from "../rewrite.ts";
import { readWithTimeout } from "../timeout.ts";
import type { RecoveryKey } from "./key.ts";

const MAX_NAMESPACE_FILE_BYTES = 64 * 1024 * 1024;

export interface Finding {
  namespace: Namespace;
  /**
   * `left_out`: a database namespace, and the recovery key was created without databases. `not_covered`: the
   * recovery key should open this namespace, but does not.
   */
  result: "opens" | "left_out" | "not_covered" | "damaged";
  contents?: Contents;
}

export interface RecoveryScan {
  /** The recovery keys listed in the scanned directory's `keystore.json`. */
  recipients: Recipient[];
  findings: Finding[];
}

export async function openWith(
  recoveryKey: RecoveryKey,
  namespaceFile: NamespaceFile,
): Promise<Contents | undefined> {
  const jwe = namespaceFile.recovery.get(recoveryKey.id);
  const key = jwe && (await recoveryKey.decrypt(jwe));
  return key && key.length === 32
    ? { namespaceFile, key, values: openValues(namespaceFile, key) }
    : undefined;
}

async function examine(key: RecoveryKey, namespaceFile: NamespaceFile, databases: boolean): Promise<Finding> {
  const { namespace } = namespaceFile;
  if (!namespaceFile.recovery.has(key.id)) {
    return { namespace, result: covers({ databases }, namespace) ? "not_covered" : "left_out" };
  }
  const contents = await openWith(key, namespaceFile);
  return {
    namespace,
    result: contents && [...contents.values.values()].every(Boolean) ? "opens" : "damaged",
    contents,
  };
}

async function readNamespaceFileAt(context: KeystoreContext, path: string): Promise<NamespaceFile> {
  return parseNamespaceFile((await readWithTimeout(context, path)) ?? Buffer.alloc(0), path);
}

/**
 * Returns an empty list if the record cannot be read. Recovery does not need it: it only says which
 * namespaces should open.
 */
async function recipientsOf(context: KeystoreContext): Promise<Recipient[]> {
  try {
    const bytes = await readWithTimeout(context, recordPath(context));
    return bytes ? parseRecord(bytes, recordPath(context)).recovery : [];
  } catch {
    return [];
  }
}

async function scanDirectory(context: KeystoreContext, key: RecoveryKey): Promise<RecoveryScan> {
  const hasKeys = (await context.disk.list(keysDirectory(context))).length > 0;
  const directory = hasKeys ? keysDirectory(context) : context.dataDir;
  const recipients = await recipientsOf(context);
  const databases = recipients.some((recipient) => recipient.id === key.id && recipient.databases);
  const findings: Finding[] = [];
  for (const namespace of await namespacesIn(context, directory)) {
    if (namespace === "agent") continue;
    try {
      findings.push(
        await examine(
          key,
          await readNamespaceFileAt(context, namespaceFilePath(context, namespace, directory)),
          databases,
        ),
      );
    } catch (error) {
      if (!hasCode(error, "KEYSTORE_CORRUPT")) throw error;
      findings.push({ namespace, result: "damaged" });
    }
  }
  return { recipients, findings };
}

async function scanPath(context: KeystoreContext, key: RecoveryKey, path: string): Promise<RecoveryScan> {
  const found = await stat(path).catch((error: unknown) => {
    throw toLeaseholdError(error, `read ${path}`);
  });
  if (found.isDirectory()) {
    return scanDirectory({ ...context, dataDir: path }, key);
  }
  if (!found.isFile() || found.size > MAX_NAMESPACE_FILE_BYTES) {
    throw new LeaseholdError("USAGE", `${path} is no data directory, and no file from its keys directory.`);
  }
  return { recipients: [], findings: [await examine(key, await readNamespaceFileAt(context, path), true)] };
}

/**
 * Scans `from`, which is a copy of a data directory, its `keys` directory, or one file from that directory,
 * such as a file that was set aside.
 */
export async function scanRecoverable(
  context: KeystoreContext,
  key: RecoveryKey,
  from?: string,
): Promise<RecoveryScan> {
  const found = await (from === undefined
    ? scanDirectory(context, key)
    : scanPath(context, key, resolve(from)));
  const known =
    found.recipients.some(({ id }) => id === key.id) ||
    found.findings.some(({ result }) => result === "opens" || result === "damaged");
  if (known) return found;
  throw new LeaseholdError(
    "RECOVERY_INCOMPLETE",
    `The recovery key ${key.id} opens nothing in ${from ?? context.dataDir}.`,
    {
      remedy:
        "It was replaced, or is another machine's. On a new machine, give the copy of the old data directory with --from.",
    },
  );
}
