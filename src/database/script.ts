import { LeaseholdError, messageOf } from "../platform/errors.ts";
import type { Database } from "./database.ts";
import { explain } from "./sqlite/driver.ts";
import { splitAtSemicolons } from "./sqlite/sql-text.ts";

export type Outcome =
  { columns: string[]; rows: unknown[][] } | { changes: number; last_insert_rowid: number | bigint };

/** Runs statements one by one, as SQLite's shell does. Returns the last one's rows, or else what was changed. */
export function runScript(database: Database, sql: string): Outcome {
  const pieces = splitAtSemicolons(sql);
  if (pieces.length === 0) throw new LeaseholdError("USAGE", "There is no SQL statement to run.");
  let rows: Outcome | undefined;
  const changed = { changes: 0, last_insert_rowid: 0 as number | bigint };
  try {
    while (pieces.length > 0) {
      const statement = prepareNext(database, pieces).safeIntegers();
      if (statement.reader) {
        rows = { columns: statement.columns().map(({ name }) => name), rows: statement.raw().all() };
      } else {
        const { changes, lastInsertRowid } = statement.run();
        Object.assign(changed, { changes: changed.changes + changes, last_insert_rowid: lastInsertRowid });
      }
    }
  } catch (error) {
    // The driver throws these for parameters that were given no value.
    const unbound = error instanceof RangeError || error instanceof TypeError;
    throw unbound
      ? new LeaseholdError("SQL_FAILED", `Could not run the SQL: ${error.message}.`)
      : explain(error, "run the SQL");
  }
  if (!database.inTransaction) return rows ?? changed;
  database.exec("ROLLBACK");
  throw new LeaseholdError("SQL_FAILED", "The SQL left a transaction open, so it was rolled back.", {
    remedy: "End it with COMMIT.",
  });
}

/**
 * Joins pieces until they form a complete statement. A trigger needs several, because it contains semicolons.
 */
function prepareNext(database: Database, pieces: string[]) {
  for (let source = pieces.shift() ?? ""; ; source += pieces.shift()) {
    try {
      return database.prepare<[], unknown[]>(source);
    } catch (error) {
      if (pieces.length === 0 || messageOf(error) !== "incomplete input") throw error;
    }
  }
}
