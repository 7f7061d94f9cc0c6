/** The one table that Leasehold keeps in every database. */
import { type Connection, quoted } from "./driver.ts";

type MetaKey = "format" | "last_rotated_at" | "rehydration";
type Reader = Pick<Connection, "prepare">;

/**
 * Returns SQL that sets one value, as text so that a worker can run it. It creates the table if needed,
 * because a migration tool may drop tables that it does not know.
 */
export function setMetaSql(key: MetaKey, value: string): string {
  return `CREATE TABLE IF NOT EXISTS leasehold_meta (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
    INSERT OR REPLACE INTO leasehold_meta VALUES (${quoted(key)}, ${quoted(value)});`;
}

export function rotationTimeSql(now: number): string {
  return setMetaSql("last_rotated_at", new Date(now).toISOString());
}

export function readMeta(connection: Reader, key: MetaKey): string | undefined {
  if (!hasTable(connection, "leasehold_meta")) return undefined;
  return connection
    .prepare<[string], string>("SELECT value FROM leasehold_meta WHERE key = ?")
    .pluck()
    .get(key);
}

export function hasTable(connection: Reader, name: string): boolean {
  return connection.prepare("SELECT 1 FROM sqlite_schema WHERE name = ?").get(name) !== undefined;
}
