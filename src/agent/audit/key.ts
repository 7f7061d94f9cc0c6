/** The audit log's key, which lives in the agent's keystore. */
import { createSecretKey, type KeyObject, randomBytes } from "node:crypto";
import { join } from "node:path";
import type { Keystore } from "../../keystore/keystore.ts";
import type { Disk } from "../../platform/disk.ts";
import { ensureDirectory, setAside } from "../../platform/durable.ts";
import { hasCode } from "../../platform/errors.ts";
import { EMPTY_HEAD, writeHead } from "./chain.ts";
import { CHAINS, segmentName, segmentsAmong } from "./record.ts";

const NAME = "audit-key";
const KEY_BYTES = 32;
// This byte is appended to the key once its log has been created. After that, a missing log means that it was
// deleted.
const BEGUN = Buffer.of(1);

export const auditDirectory = (dataDir: string): string => join(dataDir, "audit");

/** Returns undefined if no log has been created. */
export async function readAuditKey(keystore: Keystore): Promise<KeyObject | undefined> {
  const stored = await keystore.get(NAME);
  return stored && stored.length > KEY_BYTES ? createSecretKey(stored.subarray(0, KEY_BYTES)) : undefined;
}

/** Returns the key, and creates the log if there is none. Records written under a lost key are set aside. */
export async function ensureAuditKey(keystore: Keystore, disk: Disk, directory: string): Promise<KeyObject> {
  await ensureDirectory(disk, directory);
  const found = await keystore.get(NAME).catch(async (error: unknown) => {
    if (!hasCode(error, "KEYSTORE_CORRUPT")) throw error;
    await keystore.setAside(NAME);
  });
  const stored = found ?? (await keystore.create(NAME, randomBytes(KEY_BYTES)));
  const key = createSecretKey(stored.subarray(0, KEY_BYTES));
  if (stored.length > KEY_BYTES) return key;
  for (const chain of CHAINS) {
    for (const segment of segmentsAmong(await disk.list(directory), chain)) {
      await setAside(disk, join(directory, segmentName(chain, segment)));
    }
    await writeHead(disk, directory, chain, key, EMPTY_HEAD);
  }
  await keystore.set(NAME, Buffer.concat([stored, BEGUN]));
  return key;
}
