import { type FileHandle, lstat, realpath, stat } from "node:fs/promises";
import { hasMagic, MAGIC } from "../../lxenc/header.ts";
import { type Disk, systemDisk } from "../../platform/disk.ts";
import { removeFile } from "../../platform/durable.ts";
import { LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import { rewriteBeside } from "../temporary.ts";
import { describe, type FileInfo, withSource } from "./inspect.ts";
import { resolveName } from "./names.ts";
import { walk } from "./walk.ts";

/** The part of a store that needs no key. */
export class Listing {
  readonly root: string;
  protected readonly disk: Disk<FileHandle>;

  constructor(root: string, disk: Disk<FileHandle> = systemDisk) {
    this.root = root;
    this.disk = disk;
  }

  async stat(name: string): Promise<FileInfo> {
    return withSource(await resolveName(this.root, name), (source) => describe(name, source));
  }

  /** Whether the file starts with the format's magic. */
  async isEncrypted(name: string): Promise<boolean> {
    const path = await resolveName(this.root, name);
    return hasMagic(await withSource(path, (source) => source.read(Buffer.alloc(MAGIC.length), 0)));
  }

  /** The names of the files under a directory of the store, in no order. */
  async *list(prefix?: string): AsyncGenerator<string, void> {
    for await (const entry of walk(this.root, prefix)) {
      if (entry.kind === "unreadable") throw entry.error;
      if (entry.kind === "file") yield entry.name;
    }
  }

  async remove(name: string): Promise<void> {
    const path = await resolveName(this.root, name);
    try {
      if ((await lstat(path)).isDirectory()) throw notAFile(name);
      await this.disk.remove(rewriteBeside(path));
      await removeFile(this.disk, path);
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
