import { join } from "node:path";
import { sql } from "kysely";
import { codeOf, LeaseholdError, messageOf } from "../../platform/errors.ts";
import type { Settings } from "../../platform/settings/index.ts";
import { openSqlite } from "./sqlite.ts";
import type { Store } from "./store.ts";

export function sqlitePath(dataDir: string): string {
  return join(dataDir, "server.db");
}

/** Opens the database that the settings select, and makes sure that it answers. */
export async function openStore(dataDir: string, settings: Settings["server"]): Promise<Store> {
  const { database_url, pool_size } = settings;
  let store: Store | undefined;
  try {
    store = database_url
      ? (await import("./postgres.ts")).openPostgres(database_url, pool_size)
      : await openSqlite(sqlitePath(dataDir));
    await sql`select 1`.execute(store.db);
    return store;
  } catch (cause) {
    await store?.db.destroy();
    if (cause instanceof LeaseholdError) throw cause;
    const what = database_url ? "the PostgreSQL database" : sqlitePath(dataDir);
    const why = messageOf(cause) || codeOf(cause);
    throw new LeaseholdError("SERVER_DATABASE_FAILED", `Could not open ${what}: ${why}.`, {
      remedy: database_url
        ? "Check the database's URL, and that PostgreSQL is running."
        : "Check the file's permissions. If it is damaged, use `leasehold server restore`.",
      cause,
    });
  }
}

/** Connection faults, PostgreSQL's classes 08, 40, 53 and 57, and SQLite's busy, full and I/O errors. */
const TRANSIENT_CODE =
  /^(E(?!RR_)[A-Z_]+|ERR_(SOCKET|SSL|TLS)_\w+|(08|40|53|57)\w{3}|25006|SQLITE_(BUSY|FULL|IOERR)\w*)$/;
const TRANSIENT_MESSAGE =
  /Connection terminated|timeout exceeded when trying|not queryable|undone by a failed/;

/** Whether the database, and not the request or a fault of ours, is why this was thrown. */
export function isOutage(error: unknown): boolean {
  if (error instanceof LeaseholdError) return false;
  return TRANSIENT_CODE.test(codeOf(error) ?? "") || TRANSIENT_MESSAGE.test(messageOf(error));
}
