import type { StoredKeys } from "../keys/keyring.ts";
import type { Migration, Store } from "../store/store.ts";

/** What all nodes must agree on. Each is one row of JSON. */
export interface Facts {
  vendor: { app_name: string; ipc_secret: string; server_url: string };
  keys: StoredKeys;
  /** Changes when a backup is restored. */
  epoch: string;
  /** The last time that a node believed, and when the operator last vouched for the clock. */
  time?: { recorded_at: number; confirmed_at?: number | undefined };
}

declare module "../store/store.ts" {
  interface Tables {
    facts: { name: keyof Facts; value: string };
  }
}

export const createFacts: Migration = ({ db }) =>
  db.schema
    .createTable("facts")
    .addColumn("name", "text", (column) => column.primaryKey())
    .addColumn("value", "text", (column) => column.notNull())
    .execute();

/** Undefined before `server init`. */
export async function readFacts({ db }: Store): Promise<Facts | undefined> {
  const rows = await db.selectFrom("facts").selectAll().execute();
  const facts: Partial<Facts> = Object.fromEntries(rows.map(({ name, value }) => [name, JSON.parse(value)]));
  return facts.vendor && (facts as Facts);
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
