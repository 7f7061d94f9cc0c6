import { LeaseholdError } from "../../platform/errors.ts";
import type { FileKey } from "../sqlite/cipher.ts";
import type { Traits } from "../sqlite/copy.ts";
import type { ReopenableConnection } from "../sqlite/reopenable-connection.ts";
import type { DatabaseFile } from "../storage/database-file.ts";
import { type Check, type Diagnostics, failedCloseCheck, preconditionError } from "./preconditions.ts";

/** The state of one attempt to re-encrypt a file. The new key is already in the keystore's pending slot. */
export interface Rotation {
  dbFile: DatabaseFile;
  reopenable: ReopenableConnection;
  from: FileKey;
  to: FileKey;
  traits: Traits;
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

export function requireOpen({ connection }: ReopenableConnection, work = "rekey"): void {
  if (!connection.open)
    throw new LeaseholdError("CANCELLED", `The database was closed before its ${work} ended.`);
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
export function allowsBackgroundWork({ connection }: ReopenableConnection): boolean {
  // Unlike `pragma`, a query works while an iterator is open.
  const query =
    "SELECT 1 FROM pragma_journal_mode, pragma_locking_mode WHERE journal_mode = 'wal' AND locking_mode = 'normal'";
  return connection.prepare(query).get() !== undefined;
}
