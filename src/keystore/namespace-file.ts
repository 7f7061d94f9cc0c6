/** A vault is one namespace as it is stored: values sealed under a key of its own, which a backend holds. */
import { seal, unseal } from "../platform/aead.ts";
import { LeaseholdError } from "../platform/errors.ts";
import { isObject, type JsonObject, parseObject } from "../platform/json.ts";
import { BACKENDS, type Backend } from "../platform/settings/keystore.ts";
import { isNamespace, type Namespace } from "./context.ts";

type Texts = Map<string, string>;

export interface NamespaceFile {
  namespace: Namespace;
  backend: Backend;
  /** What the backend needs to give the vault's key back. */
  claim: Record<string, string>;
  /** The vault's key again, encrypted to each recovery key, by that key's id. */
  recovery: Texts;
  entries: Texts;
}

/** Undefined stands for a value that is there, but damaged. */
export type Values = Map<string, Buffer | undefined>;

export const RESTORE_REMEDY =
  "Restore it from a backup. Keys to files and databases also come back with `leasehold keystore recovery restore`.";

/** In the `file` backend the agent keeps the Sentinel client's format, under a key derived from the host id. */
export function isHostBound({ namespace, backend }: Pick<NamespaceFile, "namespace" | "backend">): boolean {
  return namespace === "agent" && backend === "file";
}

export function damaged(path: string, remedy: string = RESTORE_REMEDY): LeaseholdError {
  return new LeaseholdError("KEYSTORE_CORRUPT", `The keystore file ${path} is damaged.`, { remedy });
}

/** The object in one of the keystore's versioned files. */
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

/** Sealing a value with its name keeps two entries from being swapped. Sentinel's format predates that. */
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

/** One damaged value does not hold up the rest. When none opens, the key itself may be wrong, and that throws. */
export function openValues(namespaceFile: NamespaceFile, key: Buffer): Values {
  const names = [...namespaceFile.entries.keys()];
  const values: Values = new Map(names.map((name) => [name, tryValue(namespaceFile, key, name)]));
  if (names[0] !== undefined && ![...values.values()].some(Boolean)) openValue(namespaceFile, key, names[0]);
  return values;
}

type KeyReference = NamespaceFile["claim"];

/** All that a backend does: it takes a vault's key, and gives it back for the claim that it issued. */
export interface KeyBackend {
  storeKey(key: Buffer): Promise<KeyReference>;
  loadKey(claim: KeyReference): Promise<Buffer>;
  /** For a backend that keeps something outside the claim. */
  deleteKey?(claim: KeyReference): Promise<void>;
}
