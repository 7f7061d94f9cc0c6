/** Moves every row from one engine to the other. Both sides must have had the same migrations. */
import { sql } from "kysely";
import type { Store } from "./store.ts";

const PAGE_ROWS = 500;

type Row = Record<string, unknown>;

/** Replaces all that `to` holds. Both stores must be transactions. Returns the number of rows. */
export async function transfer(from: Store, to: Store): Promise<number> {
  const present = await tablesOf(from);
  // An engine's own search index is rebuilt from the rows, by its triggers.
  const tables = (await tablesOf(to)).filter((table) => present.includes(table));
  await empty(to, tables);
  let total = 0;
  for (const table of tables) {
    const given = await columnsOf(from, table);
    const columns = (await columnsOf(to, table)).filter((column) => given.includes(column));
    const pages = from.engine === "sqlite" ? sqlitePages(from, table) : postgresPages(from, table);
    for await (const page of pages) {
      const rows = page.map((row) => Object.fromEntries(columns.map((column) => [column, row[column]])));
      await to.db.withTables<Record<string, Row>>().insertInto(table).values(rows).execute();
      total += rows.length;
    }
    if (to.engine === "postgres") await analyzeAndResetSequence(to, table, columns);
  }
  return total;
}

async function names({ db }: Store, query: ReturnType<typeof sql<{ name: string }>>): Promise<string[]> {
  return (await query.execute(db)).rows.map(({ name }) => name);
}

/** In the order in which they were made, so that a row comes after those that it refers to. */
function tablesOf(store: Store): Promise<string[]> {
  return names(
    store,
    store.engine === "sqlite"
      ? sql`select name from sqlite_master where type = 'table' and name not like 'sqlite_%' order by rowid`
      : sql`select relname as name from pg_class
          where relkind = 'r' and relnamespace = current_schema()::regnamespace order by oid`,
  );
}

function columnsOf(store: Store, table: string): Promise<string[]> {
  return names(
    store,
    store.engine === "sqlite"
      ? sql`select name from pragma_table_info(${table})`
      : sql`select attname as name from pg_attribute
          where attrelid = ${table}::regclass and attnum > 0 and not attisdropped and attgenerated = ''`,
  );
}

async function empty({ db, engine }: Store, tables: string[]): Promise<void> {
  if (engine === "postgres") await sql`truncate ${sql.join(tables.map(sql.table))}`.execute(db);
  else for (const table of tables.toReversed()) await sql`delete from ${sql.table(table)}`.execute(db);
}

async function* sqlitePages(store: Store, table: string): AsyncGenerator<Row[]> {
  const primary = await names(
    store,
    sql`select name from pragma_table_info(${table}) where pk > 0 order by pk`,
  );
  const key = primary.length > 0 ? primary : ["rowid"];
  const order = sql.join(key.map(sql.ref));
  let after = sql`true`;
  for (;;) {
    const query = sql<Row>`select ${order}, * from ${sql.table(table)} where ${after} order by ${order} limit ${PAGE_ROWS}`;
    const { rows } = await query.execute(store.db);
    const last = rows.at(-1);
    if (!last) return;
    yield rows;
    after = sql`(${order}) > (${sql.join(key.map((column) => last[column]))})`;
  }
}

async function* postgresPages({ db }: Store, table: string): AsyncGenerator<Row[]> {
  await sql`declare pages no scroll cursor for select * from ${sql.table(table)}`.execute(db);
  for (;;) {
    const { rows } = await sql<Row>`fetch ${sql.lit(PAGE_ROWS)} from pages`.execute(db);
    if (rows.length === 0) break;
    yield rows;
  }
  await sql`close pages`.execute(db);
}

/** Updates the planner's statistics, and moves the sequence of `id` past the copied rows. */
async function analyzeAndResetSequence({ db }: Store, table: string, columns: string[]): Promise<void> {
  await sql`analyze ${sql.table(table)}`.execute(db);
  if (!columns.includes("id")) return;
  const { rows } = await sql<{
    name: string | null;
  }>`select pg_get_serial_sequence(${table}, 'id') as name`.execute(db);
  const sequence = rows[0]?.name;
  if (!sequence) return;
  await sql`select setval(${sequence}, greatest(max(id), nextval(${sequence}))) from ${sql.table(table)}`.execute(
    db,
  );
}
