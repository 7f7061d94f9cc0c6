import { LeaseholdError } from "../../platform/errors.ts";
import type { FileKey } from "../sqlite/cipher.ts";
import { type Job, needsApplicationCode, runInWorker, runOnMainThread } from "../sqlite/job.ts";
import type { ReopenableConnection } from "../sqlite/reopenable-connection.ts";
import type { DatabaseFile } from "../storage/database-file.ts";
import { type Check, type Diagnostics, failedCloseCheck, preconditionError } from "./preconditions.ts";

/** One attempt to move a file from one key to the next, which is already saved as pending. */
export interface Rotation {
  dbFile: DatabaseFile;
  reopenable: ReopenableConnection;
  from: FileKey;
  to: FileKey;
  diagnostics: Diagnostics;
  /** Called in the same synchronous step in which the file comes to be under the next key. */
  switched(): void;
}

export function logStep({ system }: DatabaseFile, step: string): void {
  system.log("debug", "rekey step", { step });
}

export function deferBecause({ diagnostics }: Pick<Rotation, "diagnostics">, check: Check): never {
  throw preconditionError(check, diagnostics);
}

export function requireOpen({ connection }: ReopenableConnection): void {
  if (!connection.open)
    throw new LeaseholdError("CANCELLED", "The database was closed before its rekey ended.");
}

export function requireClosable(rotation: Pick<Rotation, "reopenable" | "diagnostics">): void {
  requireOpen(rotation.reopenable);
  const obstacle = failedCloseCheck(rotation.reopenable);
  if (obstacle) deferBecause(rotation, obstacle);
}

/** Outside these modes a second connection would block the application's, or be blocked by it. */
export function allowsBackgroundWork(reopenable: ReopenableConnection): boolean {
  return reopenable.pragma("journal_mode") === "wal" && reopenable.pragma("locking_mode") === "normal";
}

/** Off the main thread, unless the schema needs the application's own functions. */
export async function runJob(
  { dbFile, reopenable }: Pick<Rotation, "dbFile" | "reopenable">,
  job: Job,
): Promise<void> {
  await runInWorker(dbFile.system.driver, job).catch((error: unknown) => {
    if (!needsApplicationCode(error)) throw error;
    runOnMainThread(dbFile.system.driver, job, reopenable.applySetup);
  });
}
