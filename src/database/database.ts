import { HOUR } from "../platform/duration.ts";
import { LeaseholdError } from "../platform/errors.ts";
import { Alarm } from "../platform/timer.ts";
import type { Backup } from "./backup/backup.ts";
import { DatabaseLifecycle } from "./lifecycle.ts";
import type { CommonOptions, MaybePromise } from "./options.ts";
import type { DatabaseStatus } from "./rekey/status.ts";
import { postTo } from "./remote.ts";
import { Handle } from "./sqlite/handle.ts";
import { keyIsManaged } from "./sqlite/sql-text.ts";
import type { System } from "./system.ts";

export interface DatabaseOptions extends CommonOptions {
  /** Returns whether the application's backend has all local changes. A rekey is deferred until it does. */
  isSynced?(database: Database): MaybePromise<boolean>;
  /** Creates the tables of a new database and fills them. It is called again until it has succeeded once. */
  rehydrate?(database: Database): unknown;
  /** The server that receives the database's events, and a function that returns an account token for it. */
  telemetry?: { server: string; token(): MaybePromise<string> } | undefined;
}

export interface RekeyOptions {
  /**
   * Rewrites the file itself instead of a copy. This blocks the event loop and keeps the whole file in
   * memory.
   */
  inPlace?: boolean | undefined;
}

/**
 * An encrypted database with the better-sqlite3 API. Leasehold stores and rotates its key. The object and its
 * prepared statements stay valid across a rekey.
 */
export class Database extends Handle {
  /** Resolves after `close()`, once any rekey or backup has stopped and the locks are released. */
  readonly closed: Promise<void>;
  #lifecycle: DatabaseLifecycle;
  #end: () => void;

  constructor(lifecycle: DatabaseLifecycle) {
    super(lifecycle.reopenable);
    this.#lifecycle = lifecycle;
    let end = (): void => undefined;
    this.closed = new Promise<void>((resolve) => {
      end = resolve;
    }).then(() => lifecycle.end());
    this.#end = end;
  }

  /**
   * Returns the rekey schedule, the size, and whether the database still waits for rehydration.
   *
   * @throws `TypeError` from the driver if the database is closed.
   */
  status(): DatabaseStatus {
    return this.#lifecycle.status();
  }

  /**
   * Encrypts the database under a new key now, whether or not a rekey is due.
   *
   * @param options Set `inPlace` to rewrite the file instead of replacing it with a copy.
   * @returns The status after the rekey.
   * @throws `REKEY_PRECONDITION_FAILED` if the rekey was deferred. `details.check` names the reason.
   * @throws `REKEY_FAILED` if the database is in memory, or SQLite failed for a reason with no other code.
   * @throws `CANCELLED` if the database was closed before the rekey ended.
   * @throws `DATABASE_CORRUPT` or `DATABASE_UNDECRYPTABLE` if the file is damaged and may not be replaced.
   * @throws `READ_ONLY`, `DISK_FULL`, `IO_FAILED`, `BUSY` or a `KEYSTORE_` code if the file or the key cannot
   *   be written.
   * @example
   * const { last_rotated_at } = await database.rekey();
   */
  rekey(options?: RekeyOptions): Promise<DatabaseStatus>;
  /** @deprecated Always throws `USAGE`. It is declared so that this type is compatible with the driver's. */
  rekey(key: Buffer): never;
  rekey(options: RekeyOptions | Buffer = {}): Promise<DatabaseStatus> {
    if (typeof options !== "object" || options instanceof Uint8Array) throw keyIsManaged();
    return this.#rekey(options);
  }

  async #rekey(options: RekeyOptions): Promise<DatabaseStatus> {
    const { rekeyer } = this.#lifecycle;
    if (!rekeyer) throw new LeaseholdError("REKEY_FAILED", "The database is in memory only, and has no key.");
    await rekeyer.rekey(options.inPlace ? "in place" : "export");
    return this.status();
  }

  /**
   * Writes an encrypted backup of what has been committed, while the application keeps working. It opens with
   * this machine's keystore after any number of rekeys, and anywhere with a recovery key that exists now.
   *
   * @param file A path that does not exist yet.
   * @throws `FILE_EXISTS` if it does, and `USAGE` if the database is in memory.
   * @throws `DATABASE_CORRUPT` if the database is damaged.
   * @throws `BUSY` if a rekey outlasts `database.open_timeout`, and `CANCELLED` if the database is closed first.
   * @throws `FILE_NOT_FOUND`, `PERMISSION_DENIED`, `DISK_FULL`, `IO_FAILED` or a `KEYSTORE_` code if the file or
   *   its key cannot be written.
   * @example
   * const { recovery_keys } = await database.backupTo(`/media/stick/notes-${Date.now()}.backup`);
   */
  backupTo(file: string): Promise<Backup> {
    return this.#lifecycle.backUp(file);
  }

  /**
   * Runs a pending rehydration, then a rekey if one is due. Call it when the application is idle. It does not
   * reject if either fails: `status()` and the events report that.
   */
  async idle(): Promise<void> {
    await this.#lifecycle.rehydration.runIfPending();
    await this.#lifecycle.rekeyer?.rekeyIfDue();
  }

  /** Closes the connection and cancels any rekey. Await `closed` to know that the locks are released. */
  override close(): this {
    super.close();
    this.#end();
    return this;
  }
}

export async function openOn(system: System, name: string, options: DatabaseOptions = {}): Promise<Database> {
  const { isSynced, rehydrate, telemetry } = options;
  const lifecycle = await DatabaseLifecycle.open(system, name, options, {
    isSynced: async () => (await isSynced?.(database)) ?? isSynced === undefined,
    rehydrate: rehydrate && (() => rehydrate(database)),
  });
  const database: Database = new Database(lifecycle);
  await lifecycle.begin();
  if (telemetry) reportHourly(system, lifecycle, telemetry);
  return database;
}

function reportHourly(
  system: System,
  lifecycle: DatabaseLifecycle,
  { server, token }: NonNullable<DatabaseOptions["telemetry"]>,
): void {
  const alarm = new Alarm(system.clock, async () => {
    await lifecycle.report(async (...request) =>
      postTo(system, server, await token(), lifecycle.signal)(...request),
    );
    alarm.set(HOUR);
  });
  alarm.set(0);
  lifecycle.signal.addEventListener("abort", () => alarm.stop());
}
