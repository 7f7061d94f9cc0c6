/** The files of the server's data directory that are not its database. */

import { join } from "node:path";
import { systemDisk } from "../../platform/disk.ts";
import { replaceFile } from "../../platform/durable.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import type { Lock } from "../../platform/lock.ts";
import { tryLock } from "../../platform/lock.ts";
import type { VendorFile } from "../../protocol/vendor.ts";

/** What `server init` made. */
export interface Initialized {
  app_name: string;
  server_url: string;
  /** An owner's. It is stored nowhere. */
  admin_token: string;
  vendor_file: string;
  /** To be moved offline. */
  root_key_file: string;
  wrapping_key_file: string;
}

export const vendorFilePath = (dataDir: string): string => join(dataDir, "vendor.json");
export const rootKeyPath = (dataDir: string): string => join(dataDir, "root.key");

export function writeVendorFile(path: string, file: VendorFile): Promise<void> {
  return replaceFile(systemDisk, path, `${JSON.stringify(file, null, 2)}\n`, { mode: 0o644 });
}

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
