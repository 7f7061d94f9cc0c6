/**
 * Inter-process locks that are released when their holder exits. They need no native module.
 *
 * A lock is a directory. A process that wants the lock first listens on its own socket in that directory, and
 * then connects to the other sockets there. A socket that accepts belongs to a live holder. A socket that
 * refuses was left by a dead process. Every process listens before it checks, so of two competing processes at
 * least one sees the other. Sockets are used because, unlike process ids, they also work between containers
 * that share a volume.
 */
import { randomBytes } from "node:crypto";
import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { LeaseholdError } from "./errors.ts";
import { isListening, listen, MAX_SOCKET_PATH } from "./socket.ts";

export type LockMode = "shared" | "exclusive";

export interface Lock {
  release(): Promise<void>;
}

const ENTRY = /^(shared|exclusive)-[0-9a-f]{16}$/;
const LONGEST_ENTRY = "/exclusive-0123456789abcdef".length;

/** Gives the socket address of each entry of a lock. It uses a short alias if the directory's path is too long. */
function addressesOf(directory: string): { of(entry: string): string; close(): void } {
  if (process.platform === "win32") return { of: (entry) => `\\\\.\\pipe\\leasehold-${entry}`, close() {} };
  if (Buffer.byteLength(directory) + LONGEST_ENTRY <= MAX_SOCKET_PATH) {
    return { of: (entry) => join(directory, entry), close() {} };
  }
  if (process.platform === "linux") {
    const descriptor = openSync(directory, "r");
    return { of: (entry) => `/proc/self/fd/${descriptor}/${entry}`, close: () => closeSync(descriptor) };
  }
  const alias = join(tmpdir(), randomBytes(6).toString("hex"));
  symlinkSync(directory, alias);
  return { of: (entry) => join(alias, entry), close: () => rmSync(alias, { force: true }) };
}

async function liveEntries(directory: string, except?: string): Promise<string[]> {
  const addresses = addressesOf(directory);
  const live: string[] = [];
  try {
    for (const entry of readdirSync(directory)) {
      if (entry === except || !ENTRY.test(entry)) continue;
      if (await isListening(addresses.of(entry))) live.push(entry);
      // Only a process that is acquiring the lock removes dead entries, and only those that conflict with its
      // own. It may remove the entry of a live process that has bound its socket but is not listening yet. That
      // is safe: the other process then sees this one, or finds its own entry missing, and does not take the
      // lock.
      else if (except?.startsWith("exclusive") || (except && entry.startsWith("exclusive"))) {
        rmSync(join(directory, entry), { force: true });
      }
    }
  } finally {
    addresses.close();
  }
  return live;
}

/** How many live holders the lock has, in any process. */
export async function countHolders(path: string): Promise<number> {
  return existsSync(path) ? (await liveEntries(resolve(path))).length : 0;
}

export async function tryLock(path: string, mode: LockMode): Promise<Lock | undefined> {
  const directory = resolve(path);
  mkdirSync(directory, { recursive: true, mode: 0o700 });
  const entry = `${mode}-${randomBytes(8).toString("hex")}`;
  const addresses = addressesOf(directory);
  const server = createServer((socket) => socket.destroy()).unref();
  let released = false;
  const release = async (): Promise<void> => {
    if (released) return;
    released = true;
    await new Promise((done) => server.close(done));
    addresses.close();
    if (process.platform === "win32") rmSync(join(directory, entry), { force: true });
  };
  try {
    await listen(server, addresses.of(entry));
    if (process.platform === "win32") writeFileSync(join(directory, entry), "");
    const others = await liveEntries(directory, entry);
    const blocked = others.some((other) => mode === "exclusive" || other.startsWith("exclusive"));
    if (!blocked && existsSync(join(directory, entry))) return { release };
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
    const lock = await disk.tryLock(path, mode);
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
