import { newId } from "../../protocol/snapshots.ts";
import type { Database } from "../database.ts";
import type { Replica } from "./replica.ts";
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
    const losers = this.#replica.cache.losers();
    return losers.map(({ key, value }) => ({ key, local: fromJson(value), remote: this.get(key) }));
  }

  /** The result includes any syncing that a rehydration or a rekey did since the last call. */
  async sync(): Promise<SyncResult> {
    const replica = this.#replica;
    const { life, options } = replica;
    const post = replica.credentials.poster(life.signal);
    await (life.rehydration.pending ? life.rehydration.run(() => replica.sync()) : replica.sync());
    if (options.telemetry !== false) await life.report(post);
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
      cache.dropLoser(key);
    });
  }
}
