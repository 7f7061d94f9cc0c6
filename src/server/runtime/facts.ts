import { LeaseholdError } from "../../platform/errors.ts";
import { hasTable } from "../store/migrate.ts";
import { lockName, type Store } from "../store/store.ts";
import type { StoredKeys } from "./keyring.ts";

/** The current version of each content key that has been rotated, by package. */
export type ContentVersions = Record<string, number>;

/** What all nodes must agree on. Each is one row of JSON. */
export interface Facts {
  vendor: { app_name: string; ipc_secret: string; server_url: string };
  /** When `server set-url` last changed `server_url`. From then on, replies tell machines of it. */
  moved_at?: number;
  keys: StoredKeys;
  content_versions?: ContentVersions;
  /** Changes when a backup is restored. */
  epoch: string;
  /** Written into a backup, and left there by a restore. */
  backup?: { version: number; created_at: number };
  /** The last time that a node believed, and when the operator last confirmed the clock. */
  time?: { recorded_at: number; confirmed_at?: number | undefined };
}

declare module "../store/store.ts" {
  interface Tables {
    facts: { name: keyof Facts; value: string };
  }
}

/** Undefined before `server init`. */
export async function readFacts(store: Store): Promise<Facts | undefined> {
  return (await hasTable(store, "facts")) ? selectFacts(store) : undefined;
}

async function selectFacts({ db }: Store): Promise<Facts | undefined> {
  const rows = await db.selectFrom("facts").selectAll().execute();
  const facts: Partial<Facts> = Object.fromEntries(rows.map(({ name, value }) => [name, JSON.parse(value)]));
  return facts.vendor && (facts as Facts);
}

/** Changes facts in the light of their present values, within the caller's transaction. */
export async function changeFacts(store: Store, change: (facts: Facts) => Partial<Facts>): Promise<Facts> {
  await lockName(store, "facts");
  const facts = await requireFacts(store);
  const changes = change(facts);
  await writeFacts(store, changes);
  return { ...facts, ...changes };
}

export async function requireFacts(store: Store): Promise<Facts> {
  const facts = await selectFacts(store);
  if (!facts) throw notInitialized("the database");
  return facts;
}

export function notInitialized(where: string): LeaseholdError {
  return new LeaseholdError("SERVER_NOT_INITIALIZED", `There is no server in ${where}.`, {
    remedy: "Check --data-dir and server.database_url, or make one with `leasehold server init`.",
  });
}

export async function writeFacts({ db }: Store, facts: Partial<Facts>): Promise<void> {
  const rows = Object.entries(facts).map(([name, value]) => ({
    name: name as keyof Facts,
    value: JSON.stringify(value),
  }));
  await db
    .insertInto("facts")
    .values(rows)
    .onConflict((conflict) =>
      conflict.column("name").doUpdateSet((row) => ({ value: row.ref("excluded.value") })),
    )
    .execute();
}
