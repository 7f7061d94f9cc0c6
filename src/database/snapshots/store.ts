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

/** Small JSON documents by key. Reading and writing are local, and `sync()` meets the server. */
export class Snapshots {
  /** For its status, rekeys and idle moments. */
  readonly database: Database;
  #replica: Replica;

  constructor(replica: Replica) {
    this.database = replica.database;
    this.#replica = replica;
  }

  /** Undefined while anonymous. */
  get account(): string | undefined {
    return this.#replica.cache.account || undefined;
  }

  /** Shows this account's snapshots from now on. What was written anonymously becomes its own. */
  signIn(token: string): void {
    this.#replica.signIn(token ?? "");
  }

  /** Hides the account's snapshots. They stay on the device, so that unsynced ones are not lost. */
  signOut(): void {
    this.#replica.signIn(undefined);
  }

  get<Value = unknown>(key: string): Value | undefined {
    return fromJson(this.getJson(key)) as Value | undefined;
  }

  put(key: string, value: unknown): void {
    this.#edit(key, toJson(value));
  }

  /** As `get` and `put`, with the JSON kept as written. */
  getJson(key: string): string | undefined {
    return this.#replica.cache.get(checkedKey(key))?.value ?? undefined;
  }

  putJson(key: string, json: string): void {
    this.#edit(key, checkedJson(json));
  }

  /** Returns whether there was such a snapshot. */
  delete(key: string): boolean {
    const existed = this.getJson(key) !== undefined;
    if (existed) this.#edit(key, null);
    return existed;
  }

  /** In the order of their keys. */
  list(prefix = ""): SnapshotEntry[] {
    const rows = this.#replica.cache.list(prefix);
    return rows.map(({ key, value, waiting }) => ({ key, value: fromJson(value), synced: !waiting }));
  }

  /** The local values that lost with no `onConflict` to decide. Each is kept until its key is next written. */
  conflicts(): Conflict[] {
    const savedConflicts = this.#replica.cache.savedConflicts();
    return savedConflicts.map(({ key, value }) => ({ key, local: fromJson(value), remote: this.get(key) }));
  }

  /** The result includes any syncing that a rehydration or a rekey did since the last call. */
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
