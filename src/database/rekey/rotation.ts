import { LeaseholdError } from "../../platform/errors.ts";
import type { FileKey } from "../sqlite/cipher.ts";
import { type Job, needsApplicationCode, runInWorker, runOnMainThread } from "../sqlite/job.ts";
import type { ReopenableConnection } from "../sqlite/reopenable-connection.ts";
import type { DatabaseFile } from "../storage/database-file.ts";
import { type Check, type Diagnostics, failedCloseCheck, preconditionError } from "./preconditions.ts";

/** The state of one attempt to re-encrypt a file. The new key is already in the keystore's pending slot. */
export interface Rotation {
  dbFile: DatabaseFile;
  reopenable: ReopenableConnection;
  from: FileKey;
  to: FileKey;
  diagnostics: Diagnostics;
  /** Called synchronously as soon as the file is encrypted under the new key. */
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

/**
 * Whether a worker may use a second connection. In other journal or locking modes, it and the application's
 * connection would block each other.
 */
export function allowsBackgroundWork(reopenable: ReopenableConnection): boolean {
  return reopenable.pragma("journal_mode") === "wal" && reopenable.pragma("locking_mode") === "normal";
}

/**
 * Runs a job in a worker thread, or on the main thread if the schema needs the application's SQL functions.
 */
export async function runJob(
  { dbFile, reopenable }: Pick<Rotation, "dbFile" | "reopenable">,
  job: Job,
): Promise<void> {
  await runInWorker(dbFile.system.driver, job).catch((error: unknown) => {
    if (!needsApplicationCode(error)) throw error;
    runOnMainThread(dbFile.system.driver, job, reopenable.applySetup);
  });
}
