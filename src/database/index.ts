import { type Database, type DatabaseOptions, openOn } from "./database.ts";
import type { SnapshotOptions } from "./snapshots/replica.ts";
import { openSnapshotsOn, type Snapshots } from "./snapshots/store.ts";
import { locateSystem } from "./system.ts";

export { LeaseholdError } from "../platform/errors.ts";
export type { DatabaseEvent } from "../protocol/snapshots-telemetry.ts";
export type { RekeyOptions } from "./database.ts";
export type { DatabaseStatus } from "./rekey/status.ts";
export type { SnapshotEntry } from "./snapshots/store.ts";
export type { Conflict, SyncResult } from "./snapshots/sync.ts";
export { RETRY_DELAY_MS, type Reset } from "./storage/open.ts";
export type { Database, DatabaseOptions, SnapshotOptions, Snapshots };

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
