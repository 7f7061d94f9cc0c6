import { LeaseholdError } from "../../platform/errors.ts";
import { serial } from "../../platform/serial.ts";
import type { Database } from "../database.ts";
import type { DatabaseLifecycle } from "../lifecycle.ts";
import type { CommonOptions } from "../options.ts";
import type { Post } from "../remote.ts";
import type { System } from "../system.ts";
import { ANONYMOUS, Cache, createSnapshotTables, signedInAccount } from "./cache.ts";
import { accountOf, Credentials, type ServerOptions } from "./credentials.ts";
import { type Conflict, type SyncResult, sync } from "./sync.ts";

export interface SnapshotOptions extends CommonOptions, ServerOptions {
  /** The name of the database that holds the snapshots. Defaults to `snapshots`. */
  name?: string | undefined;
  /**
   * Resolves a conflict: returns the value to keep, or undefined to delete. It runs inside a transaction, so
   * it cannot be async.
   */
  onConflict?(conflict: Conflict): unknown;
  /** If false, the database's events are not sent to the server. */
  telemetry?: boolean | undefined;
}

/**
 * State shared by the snapshot store, rekeys and rehydration: the signed-in account, and a queue that runs
 * one sync at a time.
 */
export class Replica {
  cache: Cache;
  credentials: Credentials;
  /** The totals since `Snapshots.sync()` last returned. */
  result: SyncResult = { pulled: 0, pushed: 0, conflicts: [] };
  readonly lifecycle: DatabaseLifecycle;
  readonly database: Database;
  readonly options: SnapshotOptions;
  #system: System;
  #serially = serial();

  constructor(system: System, lifecycle: DatabaseLifecycle, database: Database, options: SnapshotOptions) {
    this.#system = system;
    this.lifecycle = lifecycle;
    this.database = database;
    this.options = options;
    createSnapshotTables(database);
    this.cache = new Cache(database, signedInAccount(database));
    this.credentials = new Credentials(system, this.cache.account, options);
    if (options.token !== undefined) this.signIn(options.token);
  }

  signIn(token: string | undefined): void {
    const account = token === undefined ? ANONYMOUS : accountOf(token);
    this.credentials = new Credentials(this.#system, account, { ...this.options, token });
    if (account !== this.cache.account) {
      this.cache = new Cache(this.database, account);
      this.result = { pulled: 0, pushed: 0, conflicts: [] };
    }
    // Another process may have signed in while this one went on writing anonymously.
    const unclaimed = account !== ANONYMOUS && new Cache(this.database, ANONYMOUS).countWaiting() > 0;
    if (unclaimed || account !== signedInAccount(this.database))
      this.cache.transaction(() => this.cache.signIn());
  }

  /** Creates the tables and the sign-in again after the database was replaced by an empty one. */
  restore(): void {
    createSnapshotTables(this.database);
    this.cache.transaction(() => this.cache.signIn());
  }

  sync(): Promise<void> {
    return this.#serially(async () => {
      const { cache, result } = this;
      const send = this.credentials.createPost(this.lifecycle.signal);
      const post: Post = async (...request) => {
        const reply = await send(...request);
        if (cache === this.cache && this.database.open) return reply;
        throw new LeaseholdError("CANCELLED", "The store was closed, or changed accounts, during its sync.");
      };
      await sync({ cache, post, result, onConflict: this.options.onConflict });
    });
  }
}
