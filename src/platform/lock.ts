/**
 * Locks between processes that end with their holder, without a native module.
 *
 * A lock is a directory. A contender listens on a socket of its own there, and only then looks at the
 * others: one that takes a connection is a live holder, and one that refuses was left by a dead process.
 * Since everyone announces before looking, two rivals cannot both miss each other. Sockets, unlike
 * process ids, mean the same to containers that share a volume.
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
import type { Disk } from "./disk.ts";
import { LeaseholdError } from "./errors.ts";
import { isListening, listen, MAX_SOCKET_PATH } from "./socket.ts";

export type LockMode = "shared" | "exclusive";

export interface Lock {
  release(): Promise<void>;
}

const ENTRY = /^(shared|exclusive)-[0-9a-f]{16}$/;
const LONGEST_ENTRY = "/exclusive-0123456789abcdef".length;

/** Where the sockets of a lock's entries are, through a short alias if the directory's path is too long. */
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
      // Only a contender tidies up. One that it catches between binding and listening will see it, or miss its own entry.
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

/** Waits up to `patience` milliseconds for the lock. */
export async function acquireLock(
  disk: Pick<Disk, "tryLock">,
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
    // Rivals that saw each other both stepped back. Random pauses part them.
    await sleep(Math.random() * pause);
  }
}

export async function withLock<T>(
  disk: Pick<Disk, "tryLock">,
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
