/** `keystore.json`: the backend that a data directory has chosen, and the public halves of its recovery keys. */
import { join } from "node:path";
import { replaceFile } from "../platform/durable.ts";
import { sha256 } from "../platform/hash.ts";
import { isObject } from "../platform/json.ts";
import { BACKENDS, type Backend } from "../platform/settings/keystore.ts";
import type { KeystoreContext } from "./context.ts";
import { hostBoundPath, listNamespaces, readNamespaceFile } from "./directory.ts";
import { damaged, parseVersioned } from "./namespace-file.ts";
import { readWithTimeout } from "./timeout.ts";

export interface Recipient {
  id: string;
  /** An uncompressed P-256 point, in base64. */
  public_key: string;
  /** Whether it opens database keys as well as file keys. */
  databases: boolean;
  created_at: string;
}

export interface KeystoreRecord {
  backend: Backend;
  recovery: Recipient[];
}

export function recordPath({ dataDir }: KeystoreContext): string {
  return join(dataDir, "keystore.json");
}

export function recipientId(point: Buffer): string {
  return sha256(point).slice(0, 16);
}

function isRecipient(value: unknown): value is Recipient {
  return (
    isObject(value) &&
    typeof value.databases === "boolean" &&
    typeof value.created_at === "string" &&
    typeof value.public_key === "string" &&
    value.id === recipientId(Buffer.from(value.public_key, "base64"))
  );
}

export function parseRecord(bytes: Buffer, path: string): KeystoreRecord {
  const stored = parseVersioned(bytes, path);
  const backend = BACKENDS.find((name) => name === stored.backend);
  const { recovery } = stored;
  if (backend && Array.isArray(recovery) && recovery.every(isRecipient)) return { backend, recovery };
  throw damaged(
    path,
    "Restore it from a backup, or move it away and make a new recovery key. It holds no key.",
  );
}

/**
 * Returns undefined if no key has been stored yet. If there are keys but no record, as in a directory written
 * by the Sentinel client, the backend of those keys is used.
 */
export async function readRecord(context: KeystoreContext): Promise<KeystoreRecord | undefined> {
  const bytes = await readWithTimeout(context, recordPath(context));
  if (bytes) return parseRecord(bytes, recordPath(context));
  for (const namespace of await listNamespaces(context)) {
    const namespaceFile = await readNamespaceFile(context, namespace).catch(() => undefined);
    if (namespaceFile) return { backend: namespaceFile.backend, recovery: [] };
  }
  return (await readWithTimeout(context, hostBoundPath(context))) && { backend: "file", recovery: [] };
}

export function writeRecord(context: KeystoreContext, record: KeystoreRecord): Promise<void> {
  const text = `${JSON.stringify({ version: 1, ...record }, null, 2)}\n`;
  return replaceFile(context.disk, recordPath(context), text);
}

/** Returns the record, or the record that storing the first key would create. */
export async function recordOrChoice(context: KeystoreContext): Promise<KeystoreRecord> {
  const record = await readRecord(context);
  if (record) return record;
  const { backend } = context.settings;
  if (backend !== "auto") return { backend, recovery: [] };
  const { chooseBackend } = await import("./backends/auto.ts");
  return { backend: await chooseBackend(context), recovery: [] };
}
