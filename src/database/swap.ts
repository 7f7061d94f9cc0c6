/** The steps of a durable rename, made synchronous: no commit may come between a rekey's last test and its rename. */
import { close, closeSync, fsyncSync, openSync, renameSync } from "node:fs";
import { dirname } from "node:path";
import { hasCode } from "../platform/errors.ts";

const RENAME_RETRY_DELAYS = [10, 50, 200, 500];

/** Freeing a large file's blocks is slow. A descriptor that outlives the rename moves that off this thread. */
export function replaceNow(file: string, temporary: string): void {
  const replaced = process.platform === "win32" ? undefined : openSync(file, "r");
  try {
    renameNow(temporary, file);
  } catch (error) {
    if (replaced !== undefined) closeSync(replaced);
    throw error;
  }
  if (replaced !== undefined) close(replaced, () => undefined);
}

function renameNow(from: string, to: string): void {
  for (const delay of RENAME_RETRY_DELAYS) {
    try {
      renameSync(from, to);
      return;
    } catch (error) {
      // On Windows a virus scanner or an indexer holds a fresh file for a moment.
      if (!hasCode(error, "EPERM", "EACCES", "EBUSY")) throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, delay);
    }
  }
  renameSync(from, to);
}

export function syncDirectoryNow(file: string): void {
  try {
    if (process.platform !== "win32") syncNow(dirname(file), "r");
  } catch (error) {
    if (!hasCode(error, "EINVAL", "ENOTSUP")) throw error;
  }
}

export function syncNow(path: string, flags: string): void {
  const descriptor = openSync(path, flags);
  try {
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}
