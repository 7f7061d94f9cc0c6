import { codeOf, LeaseholdError, messageOf } from "../../platform/errors.ts";

/** Connection faults, PostgreSQL's classes 08, 40, 53 and 57 and its time-outs, and SQLite's busy, full and I/O errors. */
const TRANSIENT_CODE =
  /^(E(?!RR_)[A-Z_]+|ERR_(SOCKET|SSL|TLS)_\w+|(08|40|53|57)\w{3}|25006|25P03|55P03|SQLITE_(BUSY|FULL|IOERR)\w*)$/;
const TRANSIENT_MESSAGE =
  /Connection terminated|timeout (exceeded when trying|expired)|not queryable|undone by a failed/;

/** Whether the database, and not the request or a fault of ours, is why this was thrown. */
export function isOutage(error: unknown): boolean {
  if (error instanceof LeaseholdError) return false;
  return TRANSIENT_CODE.test(codeOf(error) ?? "") || TRANSIENT_MESSAGE.test(messageOf(error));
}

export function isDiskFull(error: unknown): boolean {
  return /^(ENOSPC|EDQUOT|53100|SQLITE_FULL|SQLITE_IOERR_SHMSIZE)$/.test(codeOf(error) ?? "");
}

/** Completes the sentence "The server cannot answer now:". */
export function describeOutage(error: unknown): string {
  if (isDiskFull(error)) return "its database's disk is full";
  const code = codeOf(error) ?? "";
  if (code === "25006") return "its database is read-only";
  if (/^(55P03|SQLITE_BUSY)/.test(code)) return "other work holds a lock that this request needs";
  return code === "57014" ? "a query took too long" : "its database does not answer";
}
