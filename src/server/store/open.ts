import { join } from "node:path";
import { sql } from "kysely";
import { codeOf, LeaseholdError, messageOf } from "../../platform/errors.ts";
import type { Settings } from "../../platform/settings/index.ts";
import { isDiskFull } from "./outage.ts";
import { openSqlite } from "./sqlite.ts";
import type { Database } from "./store.ts";
import type { Workload } from "./time-limits.ts";

export function sqlitePath(dataDir: string): string {
  return join(dataDir, "server.db");
}

/** Opens the database that the settings select, and makes sure that it answers. Its `db` has the workload's limits. */
export async function openStore(
  dataDir: string,
  settings: Settings["server"],
  workload: Workload = "request",
): Promise<Database> {
  const { database_url } = settings;
  let store: Database | undefined;
  try {
    const opened = database_url
      ? (await import("./postgres.ts")).openPostgres(database_url, settings)
      : await openSqlite(sqlitePath(dataDir), settings);
    store = { ...opened, db: opened.workloads[workload] };
    await sql`select 1`.execute(store.db);
    return store;
  } catch (cause) {
    await store?.db.destroy();
    if (cause instanceof LeaseholdError) throw cause;
    const what = database_url ? "the PostgreSQL database" : sqlitePath(dataDir);
    const why = messageOf(cause) || codeOf(cause);
    throw new LeaseholdError("SERVER_DATABASE_FAILED", `Could not open ${what}: ${why}.`, {
      remedy: database_url ? postgresRemedy(cause) : sqliteRemedy(cause),
      cause,
    });
  }
}

function sqliteRemedy(cause: unknown): string {
  if (isDiskFull(cause)) return "The disk is full. Free some space.";
  return "Check the file's permissions. If it is damaged, use `leasehold server restore`.";
}

function postgresRemedy(cause: unknown): string {
  const message = messageOf(cause);
  if (message.includes("does not support SSL")) {
    return "Every sslmode but disable requires TLS here, prefer and allow too. Turn TLS on in PostgreSQL, or put sslmode=disable in the URL.";
  }
  if (/certificate/i.test(message)) {
    return "The certificate is checked, with sslmode=prefer and require too. Name its authority with sslrootcert=FILE in the URL, and use a host name that it lists.";
  }
  if (message.includes("unsupported startup parameter")) {
    return "The pooler refuses a setting in the URL or in PGOPTIONS. Remove it, and set it with ALTER ROLE ... SET.";
  }
  return "Check the database's URL, and that PostgreSQL is running.";
}
