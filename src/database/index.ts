import { type Adoption, type AdoptOptions, adoptOn } from "./adopt/adopt.ts";
import { type Restoration, type RestoreOptions, restoreOn } from "./backup/restore.ts";
import { type Database, type DatabaseOptions, openOn } from "./database.ts";
import type { SnapshotOptions } from "./snapshots/replica.ts";
import { openSnapshotsOn, type Snapshots } from "./snapshots/store.ts";
import { locateSystem } from "./system.ts";

export { LeaseholdError } from "../platform/errors.ts";
export type { DatabaseEvent } from "../protocol/snapshots-telemetry.ts";
export type { Backup } from "./backup/backup.ts";
export type { RekeyOptions } from "./database.ts";
export type { DatabaseStatus } from "./rekey/status.ts";
export type { SnapshotEntry } from "./snapshots/store.ts";
export type { Conflict, SyncResult } from "./snapshots/sync.ts";
export { RETRY_DELAY_MS, type Reset } from "./storage/open.ts";
export type {
  Adoption,
  AdoptOptions,
  Database,
  DatabaseOptions,
  Restoration,
  RestoreOptions,
  SnapshotOptions,
  Snapshots,
};

/**
 * Opens the encrypted database `<data dir>/databases/<name>.db`. The first call creates the file and its key.
 * A failed attempt is retried once, after `RETRY_DELAY_MS`.
 *
 * If the file cannot be read and `rehydrate` or `disposable` is given, the file is moved aside and a new one
 * is created. Otherwise the call fails and the file is left unchanged. On a full disk an existing database
 * opens, and its writes fail until there is space.
 *
 * @param name Up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit.
 * @param options The data directory, the rekey and rehydration callbacks, and event listeners.
 * @throws `USAGE` if the name is not valid, and `INVALID_SETTING` if a setting is not.
 * @throws `ADDON_MISSING` or `ENCRYPTION_UNAVAILABLE` if the SQLite driver is absent or cannot encrypt.
 * @throws `DATABASE_KEY_LOST`, `DATABASE_UNDECRYPTABLE` or `DATABASE_CORRUPT` if the file cannot be read.
 * @throws `DATABASE_NOT_ENCRYPTED` if the file is a plaintext SQLite database.
 * @throws `KEYSTORE_LOCKED`, `KEYSTORE_UNREACHABLE`, `KEYSTORE_CORRUPT` or `KEYSTORE_RESET` if the key cannot
 *   be read.
 * @throws `BUSY` if another process keeps the database locked for too long.
 * @throws `PERMISSION_DENIED`, `READ_ONLY`, `DISK_FULL` or `IO_FAILED` if the file system refuses.
 * @example
 * const database = await openDatabase("notes", { appName: "acme" });
 * database.exec("CREATE TABLE IF NOT EXISTS notes (text TEXT)");
 * database.prepare("INSERT INTO notes VALUES (?)").run("hello");
 * await database.close().closed;
 */
export async function openDatabase(name: string, options: DatabaseOptions = {}): Promise<Database> {
  return openOn(await locateSystem(options), name, options);
}

/**
 * Creates the database `name` from a plaintext SQLite or a SQLCipher 3 or 4 file, which is left unchanged.
 * Close every connection to that file first. After a crash, the database is either complete or absent.
 *
 * @param name The name for {@link openDatabase}.
 * @param file The existing database. Its WAL or hot journal must be beside it.
 * @param options The data directory, and the passphrase of a SQLCipher file.
 * @throws `FILE_EXISTS` if the database `name` exists.
 * @throws `DATABASE_UNDECRYPTABLE` if the passphrase is missing or wrong, or the file is no database.
 * @throws `DATABASE_CORRUPT` if the file is damaged, and `FILE_CHANGED` if another program writes to it.
 * @throws `SQL_FAILED` if a table or index needs a function or collation that `setup` does not register.
 * @throws `USAGE`, `FILE_NOT_FOUND`, `BUSY`, `PERMISSION_DENIED`, `DISK_FULL` or a `KEYSTORE_` code.
 * @example
 * await adoptDatabase("notes", "/home/ada/.acme/notes.sqlite", { appName: "acme", passphrase });
 */
export async function adoptDatabase(
  name: string,
  file: string,
  options: AdoptOptions = {},
): Promise<Adoption> {
  return adoptOn(await locateSystem(options), name, file, options);
}

/**
 * Checks a backup, and makes it the database `name`, which must be closed. The present database is set aside
 * with its key. After a crash, the database is either the former or the restored one.
 *
 * @param name The name for {@link openDatabase}.
 * @param file A file that `backupTo` wrote, or a database that was set aside or moved away.
 * @param options The data directory and, on a new machine, the recovery key.
 * @throws `NOT_A_DATABASE_BACKUP` if the file is no backup, or is damaged.
 * @throws `DATABASE_KEY_LOST` if neither the keystore nor `recoveryKey` opens it.
 * @throws `BUSY` if the database is open, and `USAGE` if it would be replaced by another database's backup.
 * @throws `INVALID_RECOVERY_KEY`, `UNSUPPORTED_VERSION`, `FILE_NOT_FOUND`, `DISK_FULL` or a `KEYSTORE_` code.
 * @example
 * const { set_aside } = await restoreDatabase("notes", "/media/stick/notes.backup", { appName: "acme" });
 */
export async function restoreDatabase(
  name: string,
  file: string,
  options: RestoreOptions = {},
): Promise<Restoration> {
  return restoreOn(await locateSystem(options), name, file, options);
}

/**
 * Opens the snapshot store: small JSON documents that are kept in their own encrypted database and synced
 * with a Leasehold server.
 *
 * @param options The data directory, the server and account token, and the conflict callback.
 * @throws `ACCOUNT_TOKEN_INVALID` if `token` is not an account token.
 * @throws `USAGE` if `server` is not an HTTP or HTTPS URL.
 * @throws Any error of {@link openDatabase}.
 * @throws A network error of `sync()` if the file cannot be read and the server cannot be reached to refill
 *   it.
 * @example
 * const snapshots = await openSnapshots({ appName: "acme", server, token });
 * snapshots.put("book/42", { page: 12 });
 * await snapshots.sync();
 * await snapshots.close();
 */
export async function openSnapshots(options: SnapshotOptions = {}): Promise<Snapshots> {
  return openSnapshotsOn(await locateSystem(options), options);
}
