import { LeaseholdError } from "../../platform/errors.ts";
import type { FileKey } from "../sqlite/cipher.ts";
import { type Job, needsApplicationCode, runHere, runInWorker } from "../sqlite/job.ts";
import type { Link } from "../sqlite/reopenable-connection.ts";
import type { Vault } from "../storage/database-file.ts";
import { type Check, type Diagnostics, obstacleToClosing, unmet } from "./preconditions.ts";

/** One attempt to move a file from one key to the next, which is already saved as pending. */
export interface Rotation {
  vault: Vault;
  link: Link;
  from: FileKey;
  to: FileKey;
  diagnostics: Diagnostics;
  /** Called in the same synchronous step in which the file comes to be under the next key. */
  switched(): void;
}

export function reached({ system }: Vault, step: string): void {
  system.log("debug", "rekey step", { step });
}

export function deferBecause({ diagnostics }: Pick<Rotation, "diagnostics">, check: Check): never {
  throw unmet(check, diagnostics);
}

export function requireOpen({ connection }: Link): void {
  if (!connection.open)
    throw new LeaseholdError("CANCELLED", "The database was closed before its rekey ended.");
}

export function requireClosable(rotation: Pick<Rotation, "link" | "diagnostics">): void {
  requireOpen(rotation.link);
  const obstacle = obstacleToClosing(rotation.link);
  if (obstacle) deferBecause(rotation, obstacle);
}

/** Outside these modes a second connection would block the application's, or be blocked by it. */
export function allowsBackgroundWork(link: Link): boolean {
  return link.pragma("journal_mode") === "wal" && link.pragma("locking_mode") === "normal";
}

/** Off the main thread, unless the schema needs the application's own functions. */
export async function runJob({ vault, link }: Pick<Rotation, "vault" | "link">, job: Job): Promise<void> {
  await runInWorker(vault.system.driver, job).catch((error: unknown) => {
    if (!needsApplicationCode(error)) throw error;
    runHere(vault.system.driver, job, link.equip);
  });
}
