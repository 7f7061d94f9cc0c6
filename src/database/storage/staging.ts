/**
 * Copies another database's files to a place where SQLite may open them. Even a read-only connection would
 * change the original: it creates a WAL index, and cannot read past a hot journal.
 */
import { constants, existsSync, realpathSync, statSync } from "node:fs";
import { chmod, copyFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { LeaseholdError } from "../../platform/errors.ts";
import { type DatabaseFile, removeTemporary } from "./database-file.ts";
import { layoutOf } from "./layout.ts";

/** SQLite rebuilds the WAL's index, so that is not copied. */
const PARTS = ["", "-wal", "-journal"];

/**
 * Returns the real path of a file that a database is to be made from. Call it before anything is written,
 * because the database's own working files are deleted without a look.
 */
export function locateInput(dataDir: string, name: string, file: string): string {
  const path = realpathSync(file);
  if (!statSync(path).isFile()) {
    throw new LeaseholdError("NOT_A_FILE", `${file} is not a file.`, { remedy: "Name the file itself." });
  }
  const { temporary, staged, incoming } = layoutOf(dataDir, name);
  for (const own of [temporary, staged, incoming]) {
    if (!existsSync(own) || join(realpathSync(dirname(own)), basename(own)) !== path) continue;
    throw new LeaseholdError("USAGE", `${file} has the name of a working file of the database ${name}.`, {
      remedy: "Move it to another directory first.",
    });
  }
  return path;
}

/**
 * Copies `path` and its journals to `layout.staged`. Returns a function that throws `FILE_CHANGED` if the
 * original has been written to since.
 */
export async function stage(dbFile: DatabaseFile, path: string): Promise<() => void> {
  const { staged } = dbFile.layout;
  const before = versionOf(path);
  const requireUnchanged = (): void => {
    if (versionOf(path) === before) return;
    throw new LeaseholdError("FILE_CHANGED", `Another program changed ${path} while it was being copied.`, {
      remedy: "Stop the program that uses it, and try again.",
    });
  };
  await removeTemporary(dbFile);
  try {
    for (const suffix of PARTS.filter((each) => existsSync(path + each))) {
      await copyFile(path + suffix, staged + suffix, constants.COPYFILE_FICLONE);
      await chmod(staged + suffix, 0o600);
    }
  } finally {
    requireUnchanged();
  }
  return requireUnchanged;
}

function versionOf(path: string): string {
  const parts = PARTS.map((suffix) => statSync(path + suffix, { bigint: true, throwIfNoEntry: false }));
  return parts.map((stats) => stats && `${stats.ino} ${stats.size} ${stats.mtimeNs}`).join();
}
