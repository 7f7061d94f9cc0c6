import { hasCode, LeaseholdError } from "../../platform/errors.ts";
import { countHolders } from "../../platform/lock.ts";
import type { DeferralReason } from "../../protocol/snapshots-telemetry.ts";
import type { ReopenableConnection } from "../sqlite/reopenable-connection.ts";
import type { DatabaseFile } from "../storage/database-file.ts";
import { sizeOf } from "../storage/layout.ts";

/**
 * A rekey needs free space of twice the database's size: one copy and a margin. A change of page layout would
 * need three times, but the format fixes the layout.
 */
const SPACE_FACTOR = 2;

const CHECKS = {
  // Released servers refuse a report that has a new reason, so this check shares one.
  application_ready: ["db_busy", "the application asked it to wait", "Try again later, or call rekey()."],
  synced: ["not_synced", "some changes have not reached the server", "Go online and sync first."],
  free_space: [
    "low_disk",
    "there is not enough free space",
    "Free some space: a rekey needs twice the size of the file.",
  ],
  no_other_connection: ["db_busy", "another connection has it open", "Close the other connections first."],
  no_transaction: [
    "db_busy",
    "a transaction, iterator or backup is open",
    "Finish it first, or rekey when the application is idle.",
  ],
  no_temporary_state: [
    "db_busy",
    "its connection has temporary tables or attached databases",
    "Drop and detach them first, or rekey straight after opening.",
  ],
  wal_checkpointed: ["db_busy", "its WAL could not be checkpointed", "Try again when nothing is reading."],
  no_commit_meanwhile: [
    "db_busy",
    "it was written to during the export",
    "Try again when the application is idle.",
  ],
} as const satisfies Record<string, [reason: DeferralReason, what: string, remedy: string]>;

export type Check = keyof typeof CHECKS;

export type Diagnostics = {
  free_space_bytes: number;
  db_size_bytes: number;
  required_min_bytes: number;
  active_connections: number;
  wal_size_bytes: number;
};

export type DeferralDetails = Diagnostics & { check: Check; reason: DeferralReason };

export async function diagnose(
  { system, layout }: DatabaseFile,
  reopenable: ReopenableConnection,
): Promise<Diagnostics> {
  const size = Math.max(sizeOf(layout.file), reopenable.size());
  return {
    free_space_bytes: (await system.space(layout.file)).free,
    db_size_bytes: size,
    required_min_bytes: SPACE_FACTOR * size,
    active_connections: await countHolders(layout.locks.openers),
    wal_size_bytes: sizeOf(`${layout.file}-wal`),
  };
}

export function preconditionError(check: Check, diagnostics: Diagnostics): LeaseholdError {
  const [reason, what, remedy] = CHECKS[check];
  const details: DeferralDetails = { check, reason, ...diagnostics };
  // Another program's connection holds no Leasehold lock, so it was not counted. Only SQLite's locks show it.
  if (check === "no_other_connection") details.active_connections = Math.max(2, details.active_connections);
  return new LeaseholdError("REKEY_PRECONDITION_FAILED", `The database was not rekeyed, because ${what}.`, {
    remedy,
    details,
  });
}

/** Returns the check that forbids closing the application's connection now, if any. It writes nothing. */
export function failedCloseCheck(reopenable: ReopenableConnection): Check | undefined {
  const { connection } = reopenable;
  if (connection.inTransaction || reopenable.backups > 0 || isIterating(reopenable)) return "no_transaction";
  const attached = "SELECT 1 FROM pragma_database_list WHERE name NOT IN ('main', 'temp')";
  if (connection.prepare(`${attached} UNION SELECT 1 FROM sqlite_temp_schema`).get()) {
    return "no_temporary_state";
  }
  return isAlone(reopenable) ? undefined : "no_other_connection";
}

/** The driver has no query for open iterators, but it refuses `exec` exactly while one is open. */
function isIterating({ connection }: ReopenableConnection): boolean {
  try {
    connection.exec("");
    return false;
  } catch {
    return true;
  }
}

/**
 * Whether this is the only connection. In WAL mode even an idle connection holds a shared lock, so an
 * exclusive lock fails if there is any other.
 */
function isAlone(reopenable: ReopenableConnection): boolean {
  const restore = ["busy_timeout", "query_only", "locking_mode"].map(
    (name) => `PRAGMA ${name} = ${reopenable.pragma(name)};`,
  );
  try {
    reopenable.connection.exec(`PRAGMA busy_timeout = 0; PRAGMA query_only = OFF; PRAGMA locking_mode = EXCLUSIVE;
      BEGIN EXCLUSIVE; ROLLBACK`);
    return true;
  } catch (error) {
    if (hasCode(error, "SQLITE_BUSY")) return false;
    throw error;
  } finally {
    reopenable.connection.exec(restore.join(""));
    // SQLite releases the exclusive lock only at the next read.
    if (reopenable.pragma("journal_mode") === "wal") reopenable.pragma("user_version");
  }
}
