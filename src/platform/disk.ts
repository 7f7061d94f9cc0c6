import { type FileHandle, mkdir, open, readdir, readFile, rename, rm } from "node:fs/promises";
import { hasCode } from "./errors.ts";
import { type Lock, type LockMode, tryLock } from "./lock.ts";

export interface DiskFile {
  writeFile(data: Uint8Array | string): Promise<void>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

/**
 * The file operations that durable writes use. Tests pass an implementation that loses data that was not
 * synced.
 */
export interface Disk<File extends DiskFile = DiskFile> {
  /** Undefined when there is no such file. Every other failure throws. */
  read(path: string): Promise<Buffer | undefined>;
  /** The names in a directory; none when it does not exist. */
  list(directory: string): Promise<string[]>;
  /** `wx` makes a new file and fails if one is there; `a` appends. */
  open(path: string, flags: "wx" | "a", mode: number): Promise<File>;
  rename(from: string, to: string): Promise<void>;
  /** Succeeds if the file does not exist. */
  remove(path: string): Promise<void>;
  /** Makes the directory and its parents, for the owner only. Returns the topmost one that it made. */
  makeDirectory(path: string): Promise<string | undefined>;
  syncDirectory(path: string): Promise<void>;
  /** Returns undefined if a conflicting lock is held. See `lock.ts`. */
  tryLock(path: string, mode: LockMode): Promise<Lock | undefined>;
}

function unlessMissing<T>(fallback: T): (error: unknown) => T {
  return (error) => {
    if (hasCode(error, "ENOENT")) return fallback;
    throw error;
  };
}

/** Windows cannot sync a directory. */
export function canSyncDirectories(): boolean {
  return process.platform !== "win32";
}

/** Some network file systems refuse to sync a directory. Callers ignore that error. */
export function isSyncUnsupported(error: unknown): boolean {
  return hasCode(error, "EINVAL", "ENOTSUP");
}

export const systemDisk: Disk<FileHandle> = {
  read: (path) => readFile(path).catch(unlessMissing(undefined)),
  list: (directory) => readdir(directory).catch(unlessMissing([])),
  open,
  rename,
  remove: (path) => rm(path, { force: true }),
  makeDirectory: (path) => mkdir(path, { recursive: true, mode: 0o700 }),
  tryLock,

  async syncDirectory(path) {
    if (!canSyncDirectories()) return;
    const directory = await open(path, "r");
    try {
      await directory.sync();
    } catch (error) {
      if (!isSyncUnsupported(error)) throw error;
    } finally {
      await directory.close();
    }
  },
};
