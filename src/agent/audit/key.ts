/** The audit log's key, which lives in the agent's keystore. */
import { createSecretKey, type KeyObject, randomBytes } from "node:crypto";
import { join } from "node:path";
import type { Keystore } from "../../keystore/keystore.ts";
import type { Disk } from "../../platform/disk.ts";
import { ensureDirectory, setAside } from "../../platform/durable.ts";
import { hasCode } from "../../platform/errors.ts";
import { EMPTY_HEAD, writeHead } from "./chain.ts";
import { CHAINS, segmentName, segmentsAmong } from "./record.ts";

const MOST_GENERATIONS = 16;
const KEY_BYTES = 32;
// A byte after the key says that its log was begun. From then on, a log that is not there was deleted.
const BEGUN = Buffer.of(1);

export const auditDirectory = (dataDir: string): string => join(dataDir, "audit");

/** An entry that does not decrypt is left as it is, and the log goes on under `audit-key.2`, and so forth. */
async function currentEntry(keystore: Keystore, generation = 1): Promise<{ name: string; stored?: Buffer }> {
  const name = generation === 1 ? "audit-key" : `audit-key.${generation}`;
  try {
    return { name, stored: await keystore.get(name) };
  } catch (error) {
    if (!hasCode(error, "KEYSTORE_CORRUPT") || generation === MOST_GENERATIONS) throw error;
    return currentEntry(keystore, generation + 1);
  }
}

/** Undefined where no log was begun. */
export async function readAuditKey(keystore: Keystore): Promise<KeyObject | undefined> {
  const { stored } = await currentEntry(keystore);
  return stored && stored.length > KEY_BYTES ? createSecretKey(stored.subarray(0, KEY_BYTES)) : undefined;
}

/** Begins a log unless there is one. Records under a key that was lost are set aside. */
export async function ensureAuditKey(keystore: Keystore, disk: Disk, directory: string): Promise<KeyObject> {
  await ensureDirectory(disk, directory);
  const { name, stored: found } = await currentEntry(keystore);
  const stored = found ?? (await keystore.create(name, randomBytes(KEY_BYTES)));
  const key = createSecretKey(stored.subarray(0, KEY_BYTES));
  if (stored.length > KEY_BYTES) return key;
  for (const chain of CHAINS) {
    for (const segment of segmentsAmong(await disk.list(directory), chain)) {
      await setAside(disk, join(directory, segmentName(chain, segment)));
    }
    await writeHead(disk, directory, chain, key, EMPTY_HEAD);
  }
  await keystore.set(name, Buffer.concat([stored, BEGUN]));
  return key;
}
