import { join } from "node:path";
import { LeaseholdError } from "../../platform/errors.ts";
import { type Lock, tryLock } from "../../platform/lock.ts";

const lockPath = (dataDir: string): string => join(dataDir, "server.lock");

/** Held by each running node. Any number may share a directory. */
export async function shareDirectory(dataDir: string): Promise<Lock | undefined> {
  const lock = await tryLock(lockPath(dataDir), "shared").catch(() => "impossible" as const);
  // Nothing can be restored into a read-only directory, and a PostgreSQL node needs no other.
  if (lock === "impossible") return undefined;
  if (lock) return lock;
  throw new LeaseholdError("BUSY", `A restore or a copy is running in ${dataDir}.`, {
    remedy: "Start the server when it has finished.",
  });
}

/** For work that would lose what a running server writes meanwhile. */
export async function whileStopped<T>(dataDir: string, work: () => Promise<T>): Promise<T> {
  const lock = await tryLock(lockPath(dataDir), "exclusive");
  if (!lock) {
    throw new LeaseholdError("SERVER_RUNNING", `A server is running in ${dataDir}.`, {
      remedy: "Stop it first. Machines carry on within their grace.",
    });
  }
  try {
    return await work();
  } finally {
    await lock.release();
  }
}
