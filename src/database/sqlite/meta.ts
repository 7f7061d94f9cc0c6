/** The one table that Leasehold keeps in every database. */
import { type Connection, quoted } from "./driver.ts";

type MetaKey = "format" | "last_rotated_at" | "rehydration";
type Reader = Pick<Connection, "prepare">;

export const META_TABLE = "leasehold_meta";
const DEFINITION = "(key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID";

/**
 * Returns the table's name, whether or not it exists yet. An adopted database may use the usual name for
 * something else, and the table is then `leasehold_meta_2`, or the next free number.
 */
export function metaTableOf(connection: Reader): string {
  const query = `SELECT lower(name), sql FROM sqlite_schema WHERE lower(name) GLOB '${META_TABLE}*'`;
  const taken = new Map(connection.prepare<[], [string, string]>(query).raw().all());
  const names = Array.from({ length: taken.size + 1 }, (_, n) => (n ? `${META_TABLE}_${n + 1}` : META_TABLE));
  const own = names.find((name) => taken.get(name) === `CREATE TABLE ${name} ${DEFINITION}`);
  return own ?? (names.find((name) => !taken.has(name)) as string);
}

/**
 * Returns SQL that sets one value, as text so that a worker can run it. It creates the table if needed,
 * because a migration tool may drop tables that it does not know.
 */
export function setMetaSql(table: string, key: MetaKey, value: string): string {
  return `CREATE TABLE IF NOT EXISTS ${table} ${DEFINITION};
    INSERT OR REPLACE INTO ${table} VALUES (${quoted(key)}, ${quoted(value)});`;
}

export function rotationTimeSql(table: string, now: number): string {
  return setMetaSql(table, "last_rotated_at", new Date(now).toISOString());
}

export function readMeta(connection: Reader, key: MetaKey): string | undefined {
  const table = metaTableOf(connection);
  if (!hasTable(connection, table)) return undefined;
  return connection.prepare<[string], string>(`SELECT value FROM ${table} WHERE key = ?`).pluck().get(key);
}

export function hasTable(connection: Reader, name: string): boolean {
  return connection.prepare("SELECT 1 FROM sqlite_schema WHERE name = ?").get(name) !== undefined;
}
