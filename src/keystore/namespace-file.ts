/**
 * The stored form of one namespace. Its values are encrypted with a namespace key, which a backend protects.
 */
import { seal, unseal } from "../platform/aead.ts";
import { LeaseholdError } from "../platform/errors.ts";
import { isObject, type JsonObject, parseObject } from "../platform/json.ts";
import { BACKENDS, type Backend } from "../platform/settings/keystore.ts";
import { isNamespace, type Namespace } from "./context.ts";

type Texts = Map<string, string>;

export interface NamespaceFile {
  namespace: Namespace;
  backend: Backend;
  /** The data that the backend needs to return the namespace key, such as an item name or a sealed object. */
  claim: Record<string, string>;
  /** Copies of the namespace key, each encrypted to one recovery key and indexed by that key's id. */
  recovery: Texts;
  entries: Texts;
}

/** Decrypted values by name. Undefined means that the entry exists but is damaged. */
export type Values = Map<string, Buffer | undefined>;

export const RESTORE_REMEDY =
  "Restore it from a backup. Keys to files and databases also come back with `leasehold keystore recovery restore`.";

/**
 * In the `file` backend, the agent's keys use the Sentinel client's format and a key derived from the host
 * id.
 */
export function isHostBound({ namespace, backend }: Pick<NamespaceFile, "namespace" | "backend">): boolean {
  return namespace === "agent" && backend === "file";
}

export function damaged(path: string, remedy: string = RESTORE_REMEDY): LeaseholdError {
  return new LeaseholdError("KEYSTORE_CORRUPT", `The keystore file ${path} is damaged.`, { remedy });
}

/** Parses one of the keystore's JSON files, and checks its version. */
export function parseVersioned(bytes: Buffer, path: string): JsonObject {
  const stored = parseObject(bytes.toString());
  if (stored?.version === 1) return stored;
  if (typeof stored?.version !== "number" || stored.version < 1) throw damaged(path);
  throw new LeaseholdError("UNSUPPORTED_VERSION", `The keystore file ${path} is from a later release.`, {
    remedy: "Upgrade Leasehold.",
  });
}

function texts(value: unknown, path: string): Texts {
  if (!isObject(value) || Object.values(value).some((text) => typeof text !== "string")) throw damaged(path);
  return new Map(Object.entries(value as Record<string, string>));
}

export function parseNamespaceFile(bytes: Buffer, path: string): NamespaceFile {
  const stored = parseVersioned(bytes, path);
  const backend = BACKENDS.find((name) => name === stored.backend);
  if (!backend || !isNamespace(stored.namespace)) throw damaged(path);
  return {
    namespace: stored.namespace,
    backend,
    claim: Object.fromEntries(texts(stored.claim, path)),
    recovery: texts(stored.recovery, path),
    entries: texts(stored.entries, path),
  };
}

export function parseHostBoundFile(bytes: Buffer, path: string): NamespaceFile {
  const entries = texts(parseObject(bytes.toString()), path);
  return { namespace: "agent", backend: "file", claim: {}, recovery: new Map(), entries };
}

export function serializeNamespaceFile(namespaceFile: NamespaceFile): string {
  const entries = Object.fromEntries(namespaceFile.entries);
  if (isHostBound(namespaceFile)) return JSON.stringify(entries);
  const stored = {
    version: 1,
    ...namespaceFile,
    recovery: Object.fromEntries(namespaceFile.recovery),
    entries,
  };
  return `${JSON.stringify(stored, null, 2)}\n`;
}

/**
 * The entry's name is authenticated with its value, so that two entries cannot be swapped. Sentinel's older
 * format does not do this.
 */
function contextOf(namespaceFile: NamespaceFile, name: string): Buffer | undefined {
  return isHostBound(namespaceFile) ? undefined : Buffer.from(name);
}

export function putValue(namespaceFile: NamespaceFile, key: Buffer, name: string, value: Uint8Array): void {
  namespaceFile.entries.set(name, seal(key, value, contextOf(namespaceFile, name)).toString("base64"));
}

function tryValue(namespaceFile: NamespaceFile, key: Buffer, name: string): Buffer | undefined {
  return unseal(
    key,
    Buffer.from(namespaceFile.entries.get(name) ?? "", "base64"),
    contextOf(namespaceFile, name),
  );
}

export function openValue(namespaceFile: NamespaceFile, key: Buffer, name: string): Buffer {
  const value = tryValue(namespaceFile, key, name);
  if (value) return value;
  throw new LeaseholdError(
    "KEYSTORE_CORRUPT",
    `The ${namespaceFile.backend} keystore holds a ${name} of ${namespaceFile.namespace} that does not decrypt.`,
    {
      remedy: isHostBound(namespaceFile)
        ? "keystore.enc is damaged, or the host id or application name has changed. Put that right, or run `leasehold agent activate`, which sets it aside and starts afresh."
        : RESTORE_REMEDY,
    },
  );
}

/**
 * Decrypts all values, with undefined for a damaged one. Throws if none decrypts, because the key itself may
 * be wrong.
 */
export function openValues(namespaceFile: NamespaceFile, key: Buffer): Values {
  const names = [...namespaceFile.entries.keys()];
  const values: Values = new Map(names.map((name) => [name, tryValue(namespaceFile, key, name)]));
  if (names[0] !== undefined && ![...values.values()].some(Boolean)) openValue(namespaceFile, key, names[0]);
  return values;
}

type KeyReference = NamespaceFile["claim"];

/**
 * A backend protects namespace keys. `storeKey` returns a reference, and `loadKey` returns the key for that
 * reference.
 */
export interface KeyBackend {
  storeKey(key: Buffer): Promise<KeyReference>;
  loadKey(claim: KeyReference): Promise<Buffer>;
  /** Deletes the key. Only a backend that stores data outside the reference needs this. */
  deleteKey?(claim: KeyReference): Promise<void>;
}
