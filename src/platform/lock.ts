/**
 * Inter-process locks that are released when their holder exits. They need no native module.
 *
 * A lock is a directory. A process that wants the lock first makes its own entry in that directory, and then
 * checks the other entries. Every process makes its entry before it checks, so of two competing processes at
 * least one sees the other. An entry counts until its holder is proven dead: see `lock-holder.ts`.
 */
import { randomBytes } from "node:crypto";
import {
  closeSync,
  constants,
  existsSync,
  fchmodSync,
  fchownSync,
  mkdirSync,
  openSync,
  readdirSync,
  statSync,
} from "node:fs";
import { dirname, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { hasCode, LeaseholdError } from "./errors.ts";
import { Holder, isDead, LOCKED_FILE, removeEntry, STARTING } from "./lock-holder.ts";
import { isSocketUnsupported, socketUnsupported } from "./socket.ts";

export type LockMode = "shared" | "exclusive";

export interface Lock {
  release(): Promise<void>;
}

const ENTRY = /^(shared|exclusive)-[0-9a-f]{16}$/;
const STICKY = 0o1000;

function entriesAmong(names: string[]): string[] {
  return [...new Set(names.map((name) => name.replace(LOCKED_FILE, "")))].filter((name) => ENTRY.test(name));
}

/** How many live holders the lock has, in any process. */
export async function countHolders(path: string): Promise<number> {
  const directory = resolve(path);
  let count = 0;
  for (const entry of existsSync(directory) ? entriesAmong(readdirSync(directory)) : []) {
    if (!(await isDead(directory, entry))) count++;
  }
  return count;
}

/**
 * Whether a live holder conflicts with `own`. It removes dead entries, but only those that conflict. It may
 * remove the entry of a live process that has bound its socket and is not listening yet. That is safe: the
 * other process then sees this one, or finds its own entry missing, and does not take the lock.
 */
async function isBlocked(directory: string, own: string, mode: LockMode): Promise<boolean> {
  const names = readdirSync(directory);
  for (const entry of entriesAmong(names)) {
    if (entry === own || (mode === "shared" && entry.startsWith("shared"))) continue;
    if (!(await isDead(directory, entry))) return true;
    removeEntry(directory, entry);
  }
  for (const name of names)
    if (mode === "exclusive" && name.startsWith(STARTING)) removeEntry(directory, name);
  return false;
}

/**
 * Makes a directory for whoever may write to its parent. Otherwise a lock that root or a colleague once took
 * would shut the parent's owner out for good.
 */
function makeDirectory(path: string): void {
  if (existsSync(path) || path === dirname(path)) return;
  makeDirectory(dirname(path));
  try {
    mkdirSync(path, { mode: 0o700 });
  } catch (error) {
    if (hasCode(error, "EEXIST")) return;
    throw error;
  }
  const { uid, gid, mode } = statSync(dirname(path));
  const rootForUser = process.geteuid?.() === 0 && uid !== 0;
  const shared = (mode & 0o022) !== 0;
  if (process.platform === "win32" || mode & STICKY || !(rootForUser || shared)) return;
  const descriptor = openSync(path, constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW);
  try {
    if (shared) fchmodSync(descriptor, mode & 0o2777);
    fchownSync(descriptor, rootForUser ? uid : -1, gid);
  } catch (error) {
    // This user is not in the parent's group, or the file system has no owners.
    if (!hasCode(error, "EPERM", "ENOTSUP", "EINVAL")) throw error;
  } finally {
    closeSync(descriptor);
  }
}

/** Returns undefined if a conflicting lock is held. */
export async function tryLock(path: string, mode: LockMode): Promise<Lock | undefined> {
  const directory = resolve(path);
  makeDirectory(directory);
  const entry = `${mode}-${randomBytes(8).toString("hex")}`;
  const holder = new Holder(directory, entry);
  let released: Promise<void> | undefined;
  const release = (): Promise<void> => {
    released ??= holder.withdraw();
    return released;
  };
  try {
    await holder.announce();
    if (!(await isBlocked(directory, entry, mode)) && holder.isIntact()) return { release };
  } catch (error) {
    await release();
    throw error;
  }
  await release();
  return undefined;
}

/** Waits up to `timeout` milliseconds for the lock, and then throws `BUSY`. */
export async function acquireLock(
  disk: { tryLock: typeof tryLock },
  path: string,
  mode: LockMode,
  timeout: number,
): Promise<Lock> {
  const deadline = performance.now() + timeout;
  for (let pause = 4; ; pause = Math.min(2 * pause, 100)) {
    const lock = await disk.tryLock(path, mode).catch((error: unknown) => {
      throw isSocketUnsupported(error) ? socketUnsupported(dirname(path), error) : error;
    });
    if (lock) return lock;
    if (performance.now() >= deadline) {
      throw new LeaseholdError("BUSY", `Another process holds ${path}.`, {
        remedy: "Try again when it has finished.",
      });
    }
    // Two processes that saw each other have both backed off. A random pause lets one of them win.
    await sleep(Math.random() * pause);
  }
}

export async function withLock<T>(
  disk: { tryLock: typeof tryLock },
  path: string,
  timeout: number,
  work: () => Promise<T>,
): Promise<T> {
  const lock = await acquireLock(disk, path, "exclusive", timeout);
  try {
    return await work();
  } finally {
    await lock.release();
  }
}
