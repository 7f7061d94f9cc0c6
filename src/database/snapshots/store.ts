import { newId, PULL_PATH, parsePullReply } from "../../protocol/snapshots.ts";
import { Database } from "../database.ts";
import { DatabaseLifecycle } from "../lifecycle.ts";
import type { System } from "../system.ts";
import { ANONYMOUS, snapshotsAreSynced } from "./cache.ts";
import { accountOf, Credentials } from "./credentials.ts";
import { Replica, type SnapshotOptions } from "./replica.ts";
import type { Conflict, SyncResult } from "./sync.ts";
import { checkedJson, checkedKey, fromJson, toJson } from "./values.ts";

export interface SnapshotEntry {
  key: string;
  value: unknown;
  synced: boolean;
}

/**
 * Small JSON documents, stored by key. Reads and writes are local. `sync()` exchanges changes with the
 * server.
 */
export class Snapshots {
  /** The underlying database, for `status()`, `rekey()` and `idle()`. */
  readonly database: Database;
  #replica: Replica;

  constructor(replica: Replica) {
    this.database = replica.database;
    this.#replica = replica;
  }

  /** The id of the signed-in account, or undefined if there is none. */
  get account(): string | undefined {
    return this.#replica.cache.account || undefined;
  }

  /**
   * Switches to an account's snapshots. Snapshots that were written while signed out move to that account.
   *
   * @param token An account token.
   * @throws `ACCOUNT_TOKEN_INVALID` if it is not an account token.
   */
  signIn(token: string): void {
    this.#replica.signIn(token ?? "");
  }

  /** Hides the account's snapshots. They stay on the device, so that unsynced ones are not lost. */
  signOut(): void {
    this.#replica.signIn(undefined);
  }

  /**
   * Returns a snapshot's value, or undefined if there is none.
   *
   * @param key 1 to 256 characters on one line.
   * @throws `SNAPSHOT_INVALID` if the key is not valid.
   */
  get<Value = unknown>(key: string): Value | undefined {
    return fromJson(this.getJson(key)) as Value | undefined;
  }

  /**
   * Saves a value locally. The next `sync()` sends it to the server.
   *
   * @param key 1 to 256 characters on one line.
   * @param value Any value that `JSON.stringify` can write.
   * @throws `SNAPSHOT_INVALID` if the key is not valid, or the value is not JSON or is nested too deeply.
   * @throws `SNAPSHOT_TOO_LARGE` if the JSON is over the size limit.
   */
  put(key: string, value: unknown): void {
    this.#edit(key, toJson(value));
  }

  /**
   * Returns a snapshot's JSON text exactly as it was written, or undefined if there is none.
   *
   * @param key 1 to 256 characters on one line.
   * @throws `SNAPSHOT_INVALID` if the key is not valid.
   */
  getJson(key: string): string | undefined {
    return this.#replica.cache.get(checkedKey(key))?.value ?? undefined;
  }

  /**
   * Saves JSON text locally, exactly as given.
   *
   * @param key 1 to 256 characters on one line.
   * @param json The JSON text.
   * @throws `SNAPSHOT_INVALID` if the key is not valid, or the value is not JSON or is nested too deeply.
   * @throws `SNAPSHOT_TOO_LARGE` if the JSON is over the size limit.
   */
  putJson(key: string, json: string): void {
    this.#edit(key, checkedJson(json));
  }

  /**
   * Deletes a snapshot locally. The next `sync()` sends the deletion to the server.
   *
   * @param key 1 to 256 characters on one line.
   * @returns Whether the snapshot existed.
   * @throws `SNAPSHOT_INVALID` if the key is not valid.
   */
  delete(key: string): boolean {
    const existed = this.getJson(key) !== undefined;
    if (existed) this.#edit(key, null);
    return existed;
  }

  /**
   * Returns the snapshots, sorted by key.
   *
   * @param prefix Selects the keys that start with this text.
   */
  list(prefix = ""): SnapshotEntry[] {
    const rows = this.#replica.cache.list(prefix);
    return rows.map(({ key, value, waiting }) => ({ key, value: fromJson(value), synced: !waiting }));
  }

  /**
   * Returns the local values that the server's values replaced because there was no `onConflict` callback.
   * Each is kept until its key is next written.
   */
  conflicts(): Conflict[] {
    const savedConflicts = this.#replica.cache.savedConflicts();
    return savedConflicts.map(({ key, value }) => ({ key, local: fromJson(value), remote: this.get(key) }));
  }

  /**
   * Pulls the server's changes, resolves conflicts, and pushes the local changes.
   *
   * @returns The counts and conflicts, including those of syncs that a rehydration or a rekey ran since the
   *   last call.
   * @throws `NOT_SIGNED_IN` if there is no server or no token.
   * @throws `ACCOUNT_TOKEN_INVALID` or `ACCOUNT_TOKEN_EXPIRED` if the token is refused.
   * @throws `SERVER_UNREACHABLE`, `TLS_UNTRUSTED`, `PROXY_FAILED` or `BAD_REPLY` if the request fails. Other
   *   errors from the server keep the server's code.
   * @throws `SNAPSHOT_QUOTA_EXCEEDED` if the account is full. The remaining changes stay on the device.
   * @throws `BUSY` if the same snapshots keep changing on the server.
   * @throws `CANCELLED` if the store is closed, or the account changes, during the sync.
   */
  async sync(): Promise<SyncResult> {
    const replica = this.#replica;
    const { lifecycle, options } = replica;
    const post = replica.credentials.createPost(lifecycle.signal);
    await (lifecycle.rehydration.pending ? lifecycle.rehydration.run(() => replica.sync()) : replica.sync());
    if (options.telemetry !== false) await lifecycle.report(post);
    const { result } = replica;
    replica.result = { pulled: 0, pushed: 0, conflicts: [] };
    return result;
  }

  /** Closes the store without syncing. Resolves when the database's locks are released. */
  close(): Promise<void> {
    return this.database.close().closed;
  }

  #edit(key: string, value: string | null): void {
    const { cache } = this.#replica;
    checkedKey(key);
    cache.transaction(() => {
      const { revision = {}, sent = null } = cache.get(key) ?? {};
      cache.save({ key, value, revision, sent, edit: newId(), state: "edited" });
      cache.deleteConflict(key);
    });
  }
}

export async function openSnapshotsOn(system: System, options: SnapshotOptions = {}): Promise<Snapshots> {
  const { name = "snapshots", token } = options;
  const given = new Credentials(system, token === undefined ? ANONYMOUS : accountOf(token), options);
  const lifecycle = await DatabaseLifecycle.open(system, name, options, {
    rehydrate: given.usable ? () => replica.sync() : undefined,
    checkReachable: () =>
      given.createPost(new AbortController().signal)(PULL_PATH, { epoch: null, after: 0 }, parsePullReply),
    afterReset: () => replica.restore(),
    async isSynced() {
      if (!snapshotsAreSynced(database) && replica.credentials.usable) await replica.sync();
      return snapshotsAreSynced(database);
    },
  });
  const database = new Database(lifecycle);
  let replica: Replica;
  try {
    replica = new Replica(system, lifecycle, database, options);
  } catch (error) {
    await database.close().closed;
    throw error;
  }
  await lifecycle.begin();
  return new Snapshots(replica);
}
