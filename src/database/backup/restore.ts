import { basename } from "node:path";
import { RecoveryKey } from "../../keystore/recovery/key.ts";
import type { KeystoreLocation } from "../../keystore/system.ts";
import { unseal } from "../../platform/aead.ts";
import { hasCode, LeaseholdError, messageOf } from "../../platform/errors.ts";
import { deriveFileKey, newKey, SALT_BYTES } from "../sqlite/cipher.ts";
import { type CopySource, copyJob, finishJob, traitsOf } from "../sqlite/copy.ts";
import { connect, explain } from "../sqlite/driver.ts";
import { needsApplicationCode, runInWorker } from "../sqlite/job.ts";
import { readAt, sampleOf } from "../sqlite/sample.ts";
import {
  CURRENT,
  createTemporary,
  type DatabaseFile,
  type DatabaseKey,
  PENDING,
  removeTemporary,
} from "../storage/database-file.ts";
import { install, withClosedFile } from "../storage/install.ts";
import { SIDECARS, sizeOf } from "../storage/layout.ts";
import { locateInput, stage } from "../storage/staging.ts";
import type { System } from "../system.ts";
import { chunksOf, damaged, type Header, hashOf, macOf, readHeader } from "./format.ts";

const SET_ASIDE = /\.(aside-\d{8}T\d{6}Z-[0-9a-f]{8})$/;

export interface RestoreOptions extends KeystoreLocation {
  /** The text of a recovery key. It is needed when this machine's keystore did not make the backup. */
  recoveryKey?: string | undefined;
  /** Allows the backup of one database to replace a database of another name. */
  replaceOther?: boolean | undefined;
}

export interface Restoration {
  /** The path of the restored database. */
  path: string;
  /** When the backup was made. Null if the file was a database that had been set aside or moved away. */
  created_at: string | null;
  /** The path to which the former database was moved, if there was one. */
  set_aside: string | null;
}

export async function restoreOn(
  system: System,
  name: string,
  file: string,
  options: RestoreOptions = {},
): Promise<Restoration> {
  const recoveryKey = options.recoveryKey === undefined ? undefined : RecoveryKey.parse(options.recoveryKey);
  try {
    const path = locateInput(system.dataDir, name, file);
    // The file is first read under the locks. If it is the open database itself, a read would drop SQLite's.
    return await withClosedFile(system, name, async (dbFile) => {
      const backup = readHeader(path);
      if (backup && backup.header.name !== name && !options.replaceOther && sizeOf(dbFile.layout.file) > 0) {
        throw new LeaseholdError(
          "USAGE",
          `${file} is a backup of ${backup.header.name}, and not of ${name}.`,
          {
            remedy: `Check the name. To replace ${name} with it all the same, add --replace-other.`,
          },
        );
      }
      const staged = backup
        ? await stageBackup(dbFile, path, backup, recoveryKey)
        : await stageSetAside(dbFile, path);
      const key = await reencrypt(dbFile, staged);
      if (backup && recoveryKey && recoveryKey.id in backup.header.recovery)
        await inherit(system, recoveryKey);
      const set_aside = await install(dbFile, key);
      return { path: dbFile.layout.file, created_at: backup?.header.created_at ?? null, set_aside };
    });
  } catch (thrown) {
    const error = explain(thrown, `restore ${file}`);
    throw error.code === "DATABASE_CORRUPT" ? damaged(file, "it fails SQLite's integrity check") : error;
  }
}

/** Copies the backup's database to `layout.staged`, checks that it is as it was written, and returns its key. */
async function stageBackup(
  dbFile: DatabaseFile,
  path: string,
  { header, start }: { header: Header; start: number },
  recoveryKey: RecoveryKey | undefined,
): Promise<DatabaseKey> {
  const { system, layout } = dbFile;
  const key = await unwrapKey(system, path, header, recoveryKey);
  if (macOf(key, header) !== header.mac) throw damaged(path, "its header was changed");
  const missing = start + header.size - sizeOf(path);
  if (missing > 0) throw damaged(path, `its last ${missing} bytes are missing`);
  await removeTemporary(dbFile);
  const staged = await system.disk.open(layout.staged, "wx", 0o600);
  try {
    for await (const chunk of chunksOf(path, start)) await staged.writeFile(chunk);
  } finally {
    await staged.close();
  }
  if ((await hashOf(layout.staged)) !== header.sha256) throw damaged(path, "its content was changed");
  return { key, fileKey: await deriveFileKey(key, readAt(layout.staged, 0, SALT_BYTES)) };
}

async function unwrapKey(
  system: System,
  path: string,
  header: Header,
  recoveryKey: RecoveryKey | undefined,
): Promise<Buffer> {
  const jwe = recoveryKey && header.recovery[recoveryKey.id];
  const recovered = jwe && (await recoveryKey.decrypt(jwe));
  if (recovered) return recovered;
  const backupKey = await (await system.keystore(header.name, true))
    .get(header.key_name)
    .catch((error: unknown) => {
      if (!hasCode(error, "KEYSTORE_RESET")) throw error;
    });
  const key = backupKey && unseal(backupKey, Buffer.from(header.sealed_key, "base64"));
  if (key) return key;
  if (jwe || backupKey) throw damaged(path, "its key does not decrypt");
  const ids = Object.keys(header.recovery);
  const tried = recoveryKey
    ? `Neither the recovery key ${recoveryKey.id} nor this machine's keystore opens`
    : "This machine's keystore does not open";
  throw new LeaseholdError("DATABASE_KEY_LOST", `${tried} ${path}.`, {
    remedy:
      ids.length > 0
        ? `Give the recovery key ${ids.join(" or ")}, as with --key-file.`
        : "It was made before there was a recovery key for databases. Restore it on the machine that made it, or first run `leasehold keystore recovery restore --from` with a later copy of that machine's keys directory.",
    details: { recovery_keys: ids },
  });
}

/** Copies a database that was set aside or moved away to `layout.staged`, and returns its key. */
async function stageSetAside(dbFile: DatabaseFile, path: string): Promise<DatabaseKey> {
  const label = SET_ASIDE.exec(basename(path))?.[1];
  const found = await findKey(dbFile, path, label);
  if (found) {
    await stage(dbFile, path);
    return found;
  }
  if (!label) {
    throw new LeaseholdError("NOT_A_DATABASE_BACKUP", `${path} is not a backup of a database.`, {
      remedy:
        "Name a file that `leasehold db backup` wrote. For an SQLite or SQLCipher file, use `leasehold db adopt`.",
    });
  }
  throw new LeaseholdError("DATABASE_KEY_LOST", `The keystore holds no key that opens ${path}.`, {
    remedy: "Restore it under the name that it had, or restore a backup.",
  });
}

/** Tries every key that the database has kept, because a file that was moved by hand has no label in its name. */
async function findKey(
  { keystore }: DatabaseFile,
  path: string,
  label?: string,
): Promise<DatabaseKey | undefined> {
  const sample = sampleOf(path);
  if (!sample || sample.plaintext || sample.pages.length === 0) return undefined;
  const names = (await keystore.list()).filter((name) => name.endsWith(CURRENT) || name.endsWith(PENDING));
  const likely = label ? [`${label}-${CURRENT}`, `${label}-${PENDING}`] : [];
  for (const name of new Set([...likely, ...names.sort().reverse()])) {
    const key = await keystore.get(name);
    const fileKey = key && (await deriveFileKey(key, sample.salt));
    if (fileKey && sample.pages.some(fileKey.authenticates)) return { key, fileKey };
  }
  return undefined;
}

/**
 * Turns the staged database into the temporary file, under a new key, so that what opens the backup does not
 * open the database. Returns the key.
 */
async function reencrypt(dbFile: DatabaseFile, staged: DatabaseKey): Promise<DatabaseKey> {
  const { system, layout } = dbFile;
  const connection = connect(system.driver, layout.staged, staged.fileKey.raw);
  let source: CopySource;
  try {
    source = { ...traitsOf(connection), path: layout.staged, key: staged.fileKey.raw };
  } finally {
    connection.close();
  }
  const key = newKey();
  const target = { path: layout.temporary, key: await deriveFileKey(key) };
  await createTemporary(dbFile);
  try {
    await runInWorker(system.driver, copyJob(source, target));
    await runInWorker(system.driver, finishJob(source, target, system.clock.now()));
    return { key, fileKey: target.key };
  } catch (error) {
    if (!needsApplicationCode(error)) throw error;
    // Only the application can copy this schema. The database keeps its key until the application rekeys it.
    for (const suffix of SIDECARS) await system.disk.remove(layout.temporary + suffix);
    await system.disk.rename(layout.staged, layout.temporary);
    return staged;
  }
}

/** The database matters more than the protection of later backups, so a failure here is only a warning. */
function inherit(system: System, recoveryKey: RecoveryKey): Promise<void> {
  return system.inheritRecoveryKey(recoveryKey).catch((error: unknown) => {
    system.log("warn", `The recovery key will not open later backups. ${messageOf(error)}`);
  });
}
