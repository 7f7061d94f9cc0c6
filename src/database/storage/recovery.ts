/** Finds the key that decrypts a database file, and completes or rolls back an interrupted rekey. */
import { hasCode, LeaseholdError } from "../../platform/errors.ts";
import { deriveFileKey, type FileKey, passphraseOf } from "../sqlite/cipher.ts";
import { type Connection, connect, isOutOfSpace, RESTORE_REMEDY, reconnectorOf } from "../sqlite/driver.ts";
import { needsApplicationCode, runInWorker } from "../sqlite/job.ts";
import { metaTableOf, rotationTimeSql } from "../sqlite/meta.ts";
import type { Sample } from "../sqlite/sample.ts";
import {
  CURRENT,
  type DatabaseFile,
  type DatabaseKey,
  PENDING,
  promote,
  removeTemporary,
} from "./database-file.ts";

export interface Unlocked {
  key: Buffer;
  /** Undefined if the driver derived the key itself. */
  fileKey?: FileKey | undefined;
  connection: Connection;
}

export function unlockWith({ system, layout }: DatabaseFile, { key, fileKey }: DatabaseKey): Unlocked {
  return { key, fileKey, connection: connect(system.driver, layout.file, fileKey.raw) };
}

/** Opens a file that nobody else has open. Nothing is written until a key is known to decrypt it. */
export async function recover(dbFile: DatabaseFile, { salt, pages }: Sample): Promise<Unlocked> {
  const { current, pending } = await readKeys(dbFile);
  // Try the current key first. An interrupted in-place rekey leaves pages under both keys, and a journal
  // under the current key.
  for (const key of [current, pending]) {
    const fileKey = key && (await deriveFileKey(key, salt));
    if (!key || !fileKey || !pages.some(fileKey.authenticates)) continue;
    const unlocked = unlockWith(dbFile, { key, fileKey });
    try {
      await removeTemporary(dbFile);
      // An interrupted in-place rekey leaves the file in rollback journal mode.
      const mode = unlocked.connection.pragma("journal_mode = WAL", { simple: true });
      // The first read after a change of mode creates the WAL's index, which can fail.
      unlocked.connection.pragma("user_version");
      // SQLite has already replayed and removed a valid journal. It leaves behind a journal that was
      // interrupted before it became valid, so remove that.
      if (mode === "wal") await dbFile.system.disk.remove(`${dbFile.layout.file}-journal`);
      // The rest needs space, and a second connection.
      if (reconnectorOf(unlocked.connection)) return unlocked;
      if (key === pending) await finishRekey(dbFile, unlocked.connection, { key, fileKey });
      else if (pending) await dbFile.keystore.delete(PENDING);
      return unlocked;
    } catch (error) {
      unlocked.connection.close();
      // On a full disk, a later opening finishes the work. Until then the keystore holds both keys.
      if (isOutOfSpace(error)) return unlockWith(dbFile, { key, fileKey });
      throw error;
    }
  }
  throw undecryptable(dbFile);
}

/**
 * Opens a file that others already have open. The first opener has done any recovery. `sampleOf` must not be
 * used here, because it could drop this process's locks on the file.
 */
export async function joinOpeners(dbFile: DatabaseFile): Promise<Unlocked> {
  const { current, pending } = await readKeys(dbFile);
  for (const key of [current, pending]) {
    try {
      if (key)
        return { key, connection: connect(dbFile.system.driver, dbFile.layout.file, passphraseOf(key)) };
    } catch (error) {
      if (!hasCode(error, "SQLITE_NOTADB")) throw error;
    }
  }
  throw undecryptable(dbFile);
}

async function finishRekey(
  dbFile: DatabaseFile,
  connection: Connection,
  { key, fileKey }: DatabaseKey,
): Promise<void> {
  const { system, layout } = dbFile;
  await runInWorker(system.driver, { path: layout.file, key: fileKey, check: true }).catch((error) => {
    // The application has not registered its SQL functions yet, so the check may be unable to run. That is
    // acceptable: these pages passed the same check during the rekey.
    if (!needsApplicationCode(error)) throw error;
  });
  connection.exec(rotationTimeSql(metaTableOf(connection), system.clock.now()));
  await promote(dbFile, key);
}

async function readKeys({ keystore, layout }: DatabaseFile): Promise<Record<string, Buffer | undefined>> {
  const [current, pending] = [await keystore.get(CURRENT), await keystore.get(PENDING)];
  if (current || pending) return { current, pending };
  const message = `The ${keystore.backend} keystore holds no key for ${layout.file}.`;
  throw new LeaseholdError("DATABASE_KEY_LOST", message, { remedy: RESTORE_REMEDY });
}

function undecryptable({ layout }: DatabaseFile): LeaseholdError {
  const message = `${layout.file} does not decrypt: it was written under another key, or is damaged.`;
  return new LeaseholdError("DATABASE_UNDECRYPTABLE", message, { remedy: RESTORE_REMEDY });
}
