import { type CreateTableBuilder, type Kysely, sql } from "kysely";

/**
 * Every table's row type. A subject adds its own with `declare module "../store/store.ts"`.
 * Both engines read these column types alike: `text`, `integer` (flags too), `bigint` (times, in
 * milliseconds), `double precision` and `bytea`.
 */
export interface Tables {
  migrations: { subject: string; version: number };
}

export type Db = Kysely<Tables>;
export type Engine = "sqlite" | "postgres";

/** A database, or a transaction in it. */
export interface Store {
  readonly engine: Engine;
  readonly db: Db;
}

/** Runs once, in a transaction. A released migration is never edited: append another. */
export type Migration = (store: Store) => Promise<void>;

/** Starts a table whose `id` counts up and is never used twice. */
export function createTableWithId({ db, engine }: Store, name: string): CreateTableBuilder<string, "id"> {
  const table = db.schema.createTable(name);
  return engine === "sqlite"
    ? table.addColumn("id", "integer", (column) => column.primaryKey().autoIncrement())
    : table.addColumn("id", "bigserial", (column) => column.primaryKey());
}

/** Locks a name until the transaction ends, where there is no row to lock. SQLite has one writer anyway. */
export async function lockName({ db, engine }: Store, name: string): Promise<void> {
  if (engine === "postgres")
    await sql`select pg_advisory_xact_lock(hashtextextended(${name}, 0))`.execute(db);
}

export function inTransaction<T>({ db, engine }: Store, work: (store: Store) => Promise<T>): Promise<T> {
  return db.transaction().execute((transaction) => work({ engine, db: transaction }));
}

/** Closes the store when `work` ends. */
export async function using<T>(opening: Promise<Store>, work: (store: Store) => Promise<T>): Promise<T> {
  const store = await opening;
  try {
    return await work(store);
  } finally {
    await store.db.destroy();
  }
}
