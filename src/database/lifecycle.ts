import { LeaseholdError } from "../platform/errors.ts";
import type { Lock } from "../platform/lock.ts";
import { type Backup, backUp } from "./backup/backup.ts";
import type { CommonOptions } from "./options.ts";
import { Records } from "./records/records.ts";
import { Telemetry } from "./records/telemetry.ts";
import { Rehydration } from "./rehydration.ts";
import type { Session } from "./rekey/attempt.ts";
import { Rekeyer } from "./rekey/rekeyer.ts";
import { type DatabaseStatus, IN_MEMORY, rekeyStatus } from "./rekey/status.ts";
import type { Post } from "./remote.ts";
import type { Connection } from "./sqlite/driver.ts";
import { META_TABLE, setMetaSql } from "./sqlite/meta.ts";
import { ReopenableConnection } from "./sqlite/reopenable-connection.ts";
import { shareWhenSpaceIsFree } from "./storage/full-disk.ts";
import { layoutOf } from "./storage/layout.ts";
import { type OpenedFile, openFile, type Reset } from "./storage/open.ts";
import type { System } from "./system.ts";

/** Callbacks that connect a database to the remote copy of its data. */
export interface Source {
  isSynced(): Promise<boolean>;
  rehydrate?: (() => unknown) | undefined;
  /** Rejects if rehydration could not work now. It is called before an unreadable file is moved aside. */
  checkReachable?(): Promise<unknown>;
  /** Called after an open database has been replaced by an empty one. */
  afterReset?(): void;
}

const RESET_CAUSES: Record<Reset["cause"], string> = {
  key_lost: "The database's key is gone",
  undecryptable: "The database does not decrypt",
  corrupt: "The database is damaged",
};

/** Owns an open database's connection, lock, rekey timer, rehydration and telemetry, until it is closed. */
export class DatabaseLifecycle {
  readonly reopenable: ReopenableConnection;
  readonly rehydration: Rehydration;
  /** Undefined for an in-memory database. */
  readonly rekeyer: Rekeyer | undefined;
  readonly #ending = new AbortController();
  readonly #name: string;
  readonly #system: System;
  readonly #options: CommonOptions;
  readonly #records: Records;
  readonly #telemetry: Telemetry;
  readonly #lock: Lock | undefined;
  readonly #reset: Reset | undefined;
  readonly #session: Session | undefined;
  readonly #backups = new Set<Promise<Backup>>();

  static async open(
    system: System,
    name: string,
    options: CommonOptions,
    source: Source,
  ): Promise<DatabaseLifecycle> {
    const layout = layoutOf(system.dataDir, name);
    const { trusted = true, disposable = false } = options;
    const persistent =
      !system.settings.memory_only && (typeof trusted === "function" ? await trusted() : trusted);
    const rehydrates = source.rehydrate !== undefined;
    const request = {
      system,
      layout,
      name,
      rehydrates,
      disposable,
      mayReset: () => mayReset(options, source),
    };
    return new DatabaseLifecycle(
      system,
      name,
      options,
      source,
      persistent ? await openFile(request) : undefined,
    );
  }

  private constructor(
    system: System,
    name: string,
    options: CommonOptions,
    source: Source,
    file?: OpenedFile,
  ) {
    this.#system = system;
    this.#name = name;
    this.#options = options;
    this.#lock = file?.lock;
    this.#reset = file?.reset;
    this.reopenable = new ReopenableConnection(file?.connection ?? inMemory(system, source));
    this.#records = new Records(system, file?.dbFile.layout, options.onEvent);
    this.#telemetry = new Telemetry(system, this.#records, options.appVersion);
    this.rehydration = new Rehydration(system, this.reopenable, this.#records, source.rehydrate);
    if (file) shareWhenSpaceIsFree(file.dbFile, this.reopenable, this.signal);
    this.#session = file && {
      dbFile: file.dbFile,
      reopenable: this.reopenable,
      key: file.key,
      fileKey: file.fileKey,
    };
    this.rekeyer =
      this.#session &&
      new Rekeyer({
        session: this.#session,
        records: this.#records,
        automatic: options.autoRekey ?? true,
        mayRekey: async (status) => !options.mayRekey || (await options.mayRekey(status)) === true,
        isSynced: source.isSynced,
        mayReset: () => mayReset(options, source).catch(() => false),
        afterReset: (reset) => {
          source.afterReset?.();
          return this.#rehydrateAfterReset(reset);
        },
      });
  }

  /** Aborted when the database is closed. */
  get signal(): AbortSignal {
    return this.#ending.signal;
  }

  /**
   * Finishes opening. This is separate from `open` because the source's callbacks need the `Database` object.
   */
  async begin(): Promise<void> {
    try {
      await this.rekeyer?.syncRotationTime();
      await this.#rehydrateAfterReset(this.#reset);
      await this.rekeyer?.start();
    } catch (error) {
      this.reopenable.connection.close();
      await this.end();
      throw error;
    }
  }

  status(): DatabaseStatus {
    const { reopenable, rekeyer } = this;
    return {
      name: this.#name,
      ...(rekeyer ? rekeyStatus(rekeyer.schedule, this.#system.clock.now()) : IN_MEMORY),
      memory_only: !rekeyer,
      db_size_bytes: reopenable.size(),
      rehydration_pending: this.rehydration.pending,
    };
  }

  async backUp(file: string): Promise<Backup> {
    if (!this.#session)
      throw new LeaseholdError("USAGE", "The database is in memory only, so it is not backed up.");
    const backup = backUp(this.#session, this.#name, file);
    this.#backups.add(backup);
    return backup.finally(() => this.#backups.delete(backup));
  }

  /**
   * Sends telemetry. An in-memory database sends none: it has no rekeys, and would look like a new device at
   * every start.
   */
  async report(post: Post): Promise<void> {
    if (!this.rekeyer) return;
    await this.#telemetry.report(post, rekeyStatus(this.rekeyer.schedule, this.#system.clock.now()).status);
  }

  /** Stops background work and releases the lock. Call it after the connection is closed. */
  async end(): Promise<void> {
    this.#ending.abort();
    this.rehydration.stop();
    await this.rekeyer?.stop();
    await Promise.allSettled(this.#backups);
    await this.#lock?.release();
    await this.#records.flush();
  }

  async #rehydrateAfterReset(reset: Reset | undefined): Promise<void> {
    if (reset) {
      const message = `${RESET_CAUSES[reset.cause]}, so a new one was started. The old file is now ${reset.setAside}.`;
      this.#system.log(this.#options.onReset ? "info" : "warn", message);
      this.#records.notify(() => this.#options.onReset?.(reset));
    }
    await this.rehydration.runIfPending();
  }
}

async function mayReset(
  { disposable }: CommonOptions,
  { rehydrate, checkReachable }: Source,
): Promise<boolean> {
  if (disposable) return true;
  if (rehydrate) await checkReachable?.();
  return rehydrate !== undefined;
}

function inMemory({ driver }: System, { rehydrate }: Source): Connection {
  const markPending = rehydrate ? setMetaSql(META_TABLE, "rehydration", "pending") : "";
  return driver.open(":memory:").exec(`PRAGMA temp_store = MEMORY; ${markPending}`);
}
