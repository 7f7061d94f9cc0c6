import { basename, dirname } from "node:path";
import type { Disk, DiskFile } from "../../src/platform/disk.ts";
import type { LockMode } from "../../src/platform/lock.ts";

interface Inode {
  data: Buffer;
  /** The bytes that have been synced, and so survive a power cut. */
  synced: Buffer;
}

/**
 * How much of each unsynced change survives a power cut: 0 loses it, 1 keeps it, and a value between keeps a
 * part.
 */
export type SurvivalRate = () => number;
export const LOSE_ALL: SurvivalRate = () => 0;
export const KEEP_ALL: SurvivalRate = () => 1;

function failure(code: string, path: string): Error {
  return Object.assign(new Error(`${code}: ${path}`), { code, path, syscall: "write" });
}

/**
 * An in-memory disk that survives a power cut only as far as POSIX guarantees: a file's bytes once the file is
 * synced, and its name once the directory is synced.
 */
export class LossyDisk implements Disk {
  /** Counts the operations that change something. */
  writes = 0;
  /** An error code, such as ENOSPC or EROFS, that every write then fails with. */
  fault: string | undefined;
  #names = new Map<string, Inode>();
  #syncedNames = new Map<string, Inode>();
  #locks = new Map<string, Set<{ mode: LockMode }>>();
  #cutAt = Number.POSITIVE_INFINITY;

  /** The power fails just before the nth write from now, counting from 0. All I/O fails from then on. */
  cutPowerAt(nth: number): void {
    this.#cutAt = this.writes + nth;
  }

  get powerIsCut(): boolean {
    return this.writes > this.#cutAt;
  }

  /** Cuts the power now, if it is still on, and returns the disk as the next boot finds it. */
  reboot(survival: SurvivalRate = LOSE_ALL): LossyDisk {
    this.#cutAt = -1;
    const next = new LossyDisk();
    for (const path of new Set([...this.#syncedNames.keys(), ...this.#names.keys()])) {
      const inode = (survival() > 0.5 ? this.#names : this.#syncedNames).get(path);
      if (!inode) continue;
      const unsynced = inode.data.length - inode.synced.length;
      next.put(path, inode.data.subarray(0, inode.synced.length + Math.round(unsynced * survival())));
    }
    return next;
  }

  /** An image of the disk, as a backup or a cloned machine holds it. */
  copy(): LossyDisk {
    const image = new LossyDisk();
    for (const [path, { data }] of this.#names) image.put(path, data);
    return image;
  }

  /** Adds a file that is already synced. */
  put(path: string, content: Uint8Array | string): void {
    const data = Buffer.from(content);
    const inode = { data, synced: data };
    this.#names.set(path, inode);
    this.#syncedNames.set(path, inode);
  }

  paths(): string[] {
    return [...this.#names.keys()].sort();
  }

  async read(path: string) {
    if (this.powerIsCut) throw failure("EIO", path);
    const inode = this.#names.get(path);
    return inode && Buffer.from(inode.data);
  }

  async list(directory: string) {
    if (this.powerIsCut) throw failure("EIO", directory);
    return this.paths()
      .filter((path) => dirname(path) === directory)
      .map((path) => basename(path));
  }

  async open(path: string, flags: "wx" | "a"): Promise<DiskFile> {
    this.#write(path);
    if (flags === "wx" && this.#names.has(path)) throw failure("EEXIST", path);
    const inode = this.#names.get(path) ?? { data: Buffer.alloc(0), synced: Buffer.alloc(0) };
    this.#names.set(path, inode);
    return {
      writeFile: async (data) => {
        this.#write(path);
        inode.data = Buffer.concat([inode.data, Buffer.from(data)]);
      },
      sync: async () => {
        this.#write(path);
        inode.synced = inode.data;
      },
      close: async () => undefined,
    };
  }

  async rename(from: string, to: string) {
    this.#write(from);
    const inode = this.#names.get(from);
    if (!inode) throw failure("ENOENT", from);
    this.#names.delete(from);
    this.#names.set(to, inode);
  }

  async remove(path: string) {
    this.#write(path, this.fault === "ENOSPC");
    this.#names.delete(path);
  }

  async makeDirectory() {
    return undefined;
  }

  async syncDirectory(directory: string) {
    this.#write(directory, this.fault === "ENOSPC");
    for (const path of this.#syncedNames.keys())
      if (dirname(path) === directory) this.#syncedNames.delete(path);
    for (const [path, inode] of this.#names)
      if (dirname(path) === directory) this.#syncedNames.set(path, inode);
  }

  async tryLock(path: string, mode: LockMode) {
    if (this.powerIsCut || this.fault === "EROFS") throw failure(this.fault ?? "EIO", path);
    const holders = this.#locks.get(path) ?? new Set();
    if ([...holders].some((other) => mode === "exclusive" || other.mode === "exclusive")) return undefined;
    const holder = { mode };
    this.#locks.set(path, holders.add(holder));
    return { release: async () => void holders.delete(holder) };
  }

  #write(path: string, despiteFault = false): void {
    this.writes++;
    if (this.powerIsCut) throw failure("EIO", path);
    if (this.fault && !despiteFault) throw failure(this.fault, path);
  }
}
