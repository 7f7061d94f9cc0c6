/**
 * Rebuilds a disk from the lines of record-disk.c, as it could be after a power cut. Only what POSIX guarantees
 * is certain to survive: a file's bytes once the file is synced, and a name once its directory is synced. Any
 * other sector, and any other change to a name, may survive or not, whatever their order was.
 */
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";

const SECTOR = 512;

/** Decides whether one unsynced change survives. */
export type Survives = (kind: "name" | "data") => boolean;

/** Each path's content, or null for a directory. */
export type Image = Map<string, Buffer | null>;

class File {
  synced: Buffer = Buffer.alloc(0);
  unsynced: ((content: Buffer) => Buffer)[] = [];

  write(offset: number, data: Buffer): void {
    for (let at = offset; at < offset + data.length; at += SECTOR - (at % SECTOR)) {
      const piece = data.subarray(at - offset, at - offset + SECTOR - (at % SECTOR));
      this.unsynced.push((content) => {
        const grown = at + piece.length > content.length ? resized(content, at + piece.length) : content;
        piece.copy(grown, at);
        return grown;
      });
    }
  }

  content(survives: Survives): Buffer {
    const kept = this.unsynced.filter(() => survives("data"));
    return kept.reduce<Buffer>((content, change) => change(content), Buffer.from(this.synced));
  }
}

const resized = (content: Buffer, size: number) => Buffer.concat([content], size);

/** The names that one system call sets: to a file, to null for a directory, or to undefined to remove them. */
type NameChange = [path: string, to: File | null | undefined][];
type Names = Map<string, File | null | undefined>;

export class RecordedDisk {
  /** What the program has printed so far. */
  output = "";
  #root: string;
  #inodes = new Map<string, File>();
  #names: Names = new Map();
  #syncedNames: Names = new Map();
  #unsyncedNames: NameChange[] = [];

  constructor(root: string) {
    this.#root = root;
  }

  apply(line: string): void {
    const [call, first, second, third] = line.split(" ");
    if (call === "say") this.output += Buffer.from(first, "hex");
    else if (call === "write") this.#inodes.get(first).write(Number(second), Buffer.from(third, "hex"));
    else if (call === "truncate")
      this.#inodes.get(first).unsynced.push((old) => resized(old, Number(second)));
    else if (call === "create") this.#changeNames([first, this.#inodes.set(second, new File()).get(second)]);
    else if (call === "mkdir") this.#changeNames([first, null]);
    else if (call === "unlink") this.#changeNames([first, undefined]);
    else if (call === "rename") this.#changeNames([second, this.#names.get(first)], [first, undefined]);
    else if (second === "0") this.#syncDirectory(first);
    else this.#syncFile(this.#inodes.get(second));
  }

  image(survives: Survives): Image {
    const names = new Map([
      ...this.#syncedNames,
      ...this.#unsyncedNames.filter(() => survives("name")).flat(),
    ]);
    const exists = (path: string) =>
      path === this.#root || (names.get(path) !== undefined && exists(dirname(path)));
    const paths = [...names.keys()].filter(exists).sort();
    return new Map(
      paths.map((path) => [relative(this.#root, path), names.get(path)?.content(survives) ?? null]),
    );
  }

  #changeNames(...change: NameChange): void {
    for (const [path, to] of change) this.#names.set(path, to);
    this.#unsyncedNames.push(change);
  }

  #syncDirectory(directory: string): void {
    const isInside = ([[path]]: NameChange) => dirname(path) === directory;
    for (const [path, to] of this.#unsyncedNames.filter(isInside).flat()) this.#syncedNames.set(path, to);
    this.#unsyncedNames = this.#unsyncedNames.filter((change) => !isInside(change));
  }

  #syncFile(file: File): void {
    file.synced = file.content(() => true);
    file.unsynced = [];
  }
}

export function writeImage(image: Image, directory: string): void {
  mkdirSync(directory);
  for (const [name, content] of image) {
    if (content) writeFileSync(join(directory, name), content, { mode: 0o600 });
    else mkdirSync(join(directory, name), { mode: 0o700 });
  }
}
