import { type FileHandle, lstat, realpath, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { hasMagic, MAGIC } from "../../lxenc/header.ts";
import { type Disk, systemDisk } from "../../platform/disk.ts";
import { LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import { removeInOrder } from "../ordering.ts";
import { rewriteBeside } from "../temporary.ts";
import { describe, type FileInfo, withSource } from "./inspect.ts";
import { resolveName } from "./names.ts";
import { walk } from "./walk.ts";

/** The operations of a store that need no key. */
export class Listing {
  readonly root: string;
  protected readonly disk: Disk<FileHandle>;

  constructor(root: string, disk: Disk<FileHandle> = systemDisk) {
    this.root = root;
    this.disk = disk;
  }

  /**
   * Returns a file's plaintext size, modification time, format version and key id.
   *
   * @param name A path relative to the store's root.
   * @throws `NAME_INVALID` or `NAME_OUTSIDE_ROOT` if the name is not allowed.
   * @throws `FILE_NOT_FOUND`, `NOT_A_FILE` or `PERMISSION_DENIED` if the file cannot be opened.
   * @throws `FILE_DAMAGED` or `FILE_FORMAT_UNKNOWN` if its header or layout cannot be read.
   */
  async stat(name: string): Promise<FileInfo> {
    return withSource(await resolveName(this.root, name), (source) => describe(name, source));
  }

  /**
   * Returns whether the file starts with the format's magic bytes. It does not authenticate the file.
   *
   * @param name A path relative to the store's root.
   * @throws `NAME_INVALID` or `NAME_OUTSIDE_ROOT` if the name is not allowed.
   * @throws `FILE_NOT_FOUND`, `NOT_A_FILE` or `PERMISSION_DENIED` if the file cannot be opened.
   */
  async isEncrypted(name: string): Promise<boolean> {
    const path = await resolveName(this.root, name);
    return hasMagic(await withSource(path, (source) => source.read(Buffer.alloc(MAGIC.length), 0)));
  }

  /**
   * Yields the names of the stored files, in no particular order.
   *
   * @param prefix A directory under the root. Defaults to the whole store.
   * @throws `NAME_INVALID` or `NAME_OUTSIDE_ROOT` if the name is not allowed.
   * @throws `FILE_NOT_FOUND` or `PERMISSION_DENIED` if a directory cannot be read.
   */
  async *list(prefix?: string): AsyncGenerator<string, void> {
    for await (const entry of walk(this.root, prefix)) {
      if (entry.kind === "unreadable") throw entry.error;
      if (entry.kind === "file") yield entry.name;
    }
  }

  /**
   * Deletes a file durably. It succeeds only if the file exists.
   *
   * @param name A path relative to the store's root.
   * @throws `NAME_INVALID` or `NAME_OUTSIDE_ROOT` if the name is not allowed.
   * @throws `FILE_NOT_FOUND`, `NOT_A_FILE`, `PERMISSION_DENIED` or `READ_ONLY` if the file cannot be deleted.
   * @throws `BUSY` if a suspended process keeps the file's directory locked for a minute.
   */
  async remove(name: string): Promise<void> {
    const path = await resolveName(this.root, name);
    const requireFile = async (): Promise<void> => {
      if ((await lstat(path)).isDirectory()) throw notAFile(name);
    };
    const unlink = async (): Promise<void> => {
      await this.disk.remove(rewriteBeside(path));
      await this.disk.remove(path);
    };
    try {
      // Check before locking too, because taking the lock would create a missing directory.
      await requireFile();
      const locked = await removeInOrder(this.disk, path, () => requireFile().then(unlink));
      // Without the lock, a rewrite that had passed its check can bring the file back. No later one can.
      if (!locked) await unlink();
      await this.disk.syncDirectory(dirname(path));
    } catch (error) {
      throw toLeaseholdError(error, `remove ${name}`);
    }
  }
}

export function notAFile(name: string): LeaseholdError {
  return new LeaseholdError("NOT_A_FILE", `${name} is a directory.`, { remedy: "Name a file instead." });
}

export async function findRoot(root: string): Promise<string> {
  if (root === "") throw new LeaseholdError("USAGE", "The store's root is empty. Name a directory.");
  try {
    await stat(`${root}/.`);
    return await realpath(root);
  } catch (error) {
    throw toLeaseholdError(error, `open the store ${root}`);
  }
}
