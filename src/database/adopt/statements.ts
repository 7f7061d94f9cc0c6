/**
 * Writes the SQL that copies an attached database, `source`, into an empty one. `VACUUM INTO` would keep the
 * original's page size, which Leasehold's format fixes.
 */
import { LeaseholdError, messageOf } from "../../platform/errors.ts";
import type { Connection } from "../sqlite/driver.ts";
import { splitAtSemicolons } from "../sqlite/sql-text.ts";

const SEQUENCES = "sqlite_sequence";
const HAS_PAGES = "type IN ('table', 'index') AND rootpage > 0";

interface SchemaEntry {
  type: string;
  name: string;
  tbl_name: string;
  sql: string;
}

const identifier = (name: string): string => `"${name.replaceAll('"', '""')}"`;

function entries(source: Connection, condition: string): SchemaEntry[] {
  const query = `SELECT * FROM sqlite_schema WHERE sql IS NOT NULL AND ${condition} ORDER BY type DESC, rowid`;
  return source.prepare<[], SchemaEntry>(query).all();
}

/** `source` is a connection to the original. The statements need the driver's unsafe mode. */
export function copyStatements(source: Connection): string[] {
  const header = (name: string): string => `PRAGMA ${name} = ${source.pragma(name, { simple: true })}`;
  const stored = entries(source, HAS_PAGES);
  const tables = stored.filter(({ type }) => type === "table").map(({ name }) => name);
  const rows = (table: string): string => copyRowsSql(source, table);
  return [
    header("main.auto_vacuum"),
    "PRAGMA foreign_keys = OFF; PRAGMA writable_schema = ON; BEGIN",
    // The indexes come before the rows. Built afterwards, each would be sorted in memory.
    ...stored.map(createSql),
    ...tables.filter((name) => name !== SEQUENCES).map(rows),
    // Copying the rows has moved the AUTOINCREMENT counters.
    ...(tables.includes(SEQUENCES) ? [`DELETE FROM main.${SEQUENCES}`, rows(SEQUENCES)] : []),
    // Views, triggers and virtual tables are only text. A virtual table's rows are in ordinary tables.
    `INSERT INTO main.sqlite_schema SELECT * FROM source.sqlite_schema WHERE NOT (${HAS_PAGES}) ORDER BY rowid`,
    header("main.user_version"),
    header("main.application_id"),
    "COMMIT; PRAGMA writable_schema = RESET",
  ];
}

function createSql({ name, sql }: SchemaEntry): string {
  if (name === SEQUENCES) return `CREATE TABLE IF NOT EXISTS ${SEQUENCES}(name,seq)`;
  // SQLite ignores what follows the first statement of an entry, so that must not be run here either.
  if (splitAtSemicolons(sql).length === 1) return sql;
  throw new LeaseholdError("DATABASE_CORRUPT", `The definition of ${name} holds more than one statement.`);
}

function copyRowsSql(source: Connection, table: string): string {
  const name = identifier(table);
  const { all, writable } = columnsOf(source, table);
  // Only a table without rowids is an index as well. A column can hide any of the rowid's three names.
  const hasRowid = (source.pragma(`index_info(${name})`) as unknown[]).length === 0;
  const rowid = hasRowid && ["rowid", "_rowid_", "oid"].find((alias) => !all.includes(alias));
  const columns = [...(rowid ? [rowid] : []), ...writable].join(", ");
  // OR ABORT overrides a table's own ON CONFLICT clause, which could drop rows.
  return `INSERT OR ABORT INTO main.${name} (${columns}) SELECT ${columns} FROM source.${name} NOT INDEXED`;
}

/** `all` is in lower case. `writable` leaves out generated columns, and is quoted. */
function columnsOf(source: Connection, table: string): { all: string[]; writable: string[] } {
  const columns = source.pragma(`table_xinfo(${identifier(table)})`) as { name: string; hidden: number }[];
  return {
    all: columns.map(({ name }) => name.toLowerCase()),
    writable: columns.filter(({ hidden }) => !hidden).map(({ name }) => identifier(name)),
  };
}

/**
 * Describes the views, triggers and virtual tables that this SQLite cannot compile: one that needs an
 * extension, or has a string in double quotes. They are copied all the same.
 */
export function unusableObjects(source: Connection): string[] {
  const problems = new Set<string>();
  for (const { type, name, tbl_name, sql } of entries(source, `NOT (${HAS_PAGES})`)) {
    try {
      source.prepare(
        type === "trigger" ? firingSql(source, tbl_name, sql) : `SELECT * FROM ${identifier(name)}`,
      );
    } catch (error) {
      const subject = type === "trigger" ? `A trigger on ${tbl_name}` : `The ${type} ${name}`;
      if (!/ because it is a view$/.test(messageOf(error)))
        problems.add(`${subject} fails: ${messageOf(error)}`);
    }
  }
  return [...problems];
}

/** Returns a statement that fires the trigger `definition`. It is compiled, and never run. */
function firingSql(source: Connection, table: string, definition: string): string {
  const event = /\b(?:insert|delete|update)\b/i.exec(definition)?.[0].toLowerCase();
  if (event === "insert") return `INSERT INTO ${identifier(table)} DEFAULT VALUES`;
  if (event === "delete") return `DELETE FROM ${identifier(table)}`;
  const assignments = columnsOf(source, table).writable.map((column) => `${column} = NULL`);
  return `UPDATE ${identifier(table)} SET ${assignments.join(", ")}`;
}
