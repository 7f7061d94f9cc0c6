import { type ErrorBody, type ErrorCode, toLeaseholdError } from "../platform/errors.ts";
import type { Backend } from "../platform/settings/keystore.ts";
import { keyFilePath } from "./backends/file.ts";
import type { KeystoreContext, Namespace } from "./context.ts";
import { hostBoundPath, listNamespaces, readNamespaceFile } from "./directory.ts";
import { isHostBound, type NamespaceFile, openValue } from "./namespace-file.ts";
import { fetchKey } from "./namespace-key.ts";
import { type Recipient, readRecord } from "./record.ts";
import { readWithTimeout } from "./timeout.ts";

type State = "ok" | "locked" | "unreachable" | "corrupt" | "reset";

interface NamespaceStatus {
  namespace: Namespace;
  backend: Backend | undefined;
  state: State;
  keys: number | undefined;
  /** The ids of the recovery keys that open it. */
  recovery: string[];
  problem?: ErrorBody;
}

export interface KeystoreStatus {
  /** The recorded backend, or the configured one if no key has been stored yet. */
  backend: Backend | "auto";
  recorded: boolean;
  /** The state of the first namespace that cannot be opened, or `ok`. */
  state: State;
  migration_unfinished: boolean;
  /** The path of the key file, if any file or database key depends on it. */
  key_file: string | undefined;
  recovery_keys: Omit<Recipient, "public_key">[];
  namespaces: NamespaceStatus[];
}

const STATES: Partial<Record<ErrorCode, State>> = {
  KEYSTORE_LOCKED: "locked",
  KEYSTORE_CORRUPT: "corrupt",
  KEYSTORE_RESET: "reset",
};

async function inspect(context: KeystoreContext, namespace: Namespace): Promise<NamespaceStatus> {
  let namespaceFile: NamespaceFile | undefined;
  const described = (state: State): NamespaceStatus => {
    const recovery = [...(namespaceFile?.recovery.keys() ?? [])];
    return { namespace, backend: namespaceFile?.backend, state, keys: namespaceFile?.entries.size, recovery };
  };
  try {
    namespaceFile = await readNamespaceFile(context, namespace);
    if (namespaceFile) {
      const key = await fetchKey(context, namespaceFile);
      for (const name of namespaceFile.entries.keys()) openValue(namespaceFile, key, name);
    }
    return described("ok");
  } catch (thrown) {
    const error = toLeaseholdError(thrown);
    return { ...described(STATES[error.code] ?? "unreachable"), problem: error.toJSON() };
  }
}

/** Decrypts every key through its backend to check it. The result contains no key. */
export async function keystoreStatus(context: KeystoreContext): Promise<KeystoreStatus> {
  const record = await readRecord(context);
  const namespaces: NamespaceStatus[] = [];
  for (const namespace of await listNamespaces(context)) namespaces.push(await inspect(context, namespace));
  const leftBehind =
    record?.backend !== "file" && (await readWithTimeout(context, hostBoundPath(context))) !== undefined;
  const usesKeyFile = namespaces.some(
    ({ namespace, backend }) => backend === "file" && !isHostBound({ namespace, backend }),
  );
  return {
    backend: record?.backend ?? context.settings.backend,
    recorded: record !== undefined,
    state: namespaces.find(({ problem }) => problem)?.state ?? "ok",
    migration_unfinished:
      leftBehind || namespaces.some(({ backend }) => backend && backend !== record?.backend),
    key_file: usesKeyFile ? keyFilePath(context) : undefined,
    recovery_keys:
      record?.recovery.map(({ id, databases, created_at }) => ({ id, databases, created_at })) ?? [],
    namespaces,
  };
}
