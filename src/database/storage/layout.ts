import { accessSync, constants, existsSync, lstatSync, realpathSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { hasCode, LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";

/** The files of one database. */
export interface Layout {
  file: string;
  /** Where a new file is built before it is renamed into place. */
  temporary: string;
  preferences: string;
  locks: {
    /** Shared by everyone who has the database open. */
    openers: string;
    /** Held while opening and while rekeying, so that its holder can count the openers and rely on the count. */
    maintenance: string;
    preferences: string;
  };
}

export const SIDECARS = ["-wal", "-shm", "-journal"];

export function layoutOf(dataDir: string, name: string): Layout {
  if (typeof name !== "string" || !/^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$/.test(name)) {
    throw new LeaseholdError("USAGE", "That is no name for a database.", {
      remedy: "Use up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit.",
    });
  }
  const file = resolved(join(dataDir, "databases", `${name}.db`));
  const lock = (kind: string): string => join(dataDir, "locks", `database-${name}.${kind}`);
  return {
    file,
    temporary: `${file}.tmp`,
    preferences: join(dataDir, "databases", `${name}.json`),
    locks: { openers: lock("openers"), maintenance: lock("gate"), preferences: lock("preferences") },
  };
}

/** A rename must replace the file that a link points to, not the link. */
function resolved(path: string): string {
  try {
    return lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink() ? realpathSync(path) : path;
  } catch (error) {
    throw toLeaseholdError(error, `open ${path}`);
  }
}

export function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}

/** Refuses a read-only file or directory, for root too: a rename would replace the file regardless. */
export function requireWritable({ file }: Layout): void {
  let directory = dirname(file);
  while (!existsSync(directory)) directory = dirname(directory);
  for (const path of existsSync(file) ? [directory, file] : [directory]) {
    if (isWritable(path)) continue;
    throw new LeaseholdError("READ_ONLY", `${path} is read-only.`, {
      remedy: "Make it writable for this user, or choose another data directory.",
    });
  }
}

function isWritable(path: string): boolean {
  accessSync(path, constants.R_OK);
  try {
    accessSync(path, constants.W_OK);
  } catch (error) {
    if (hasCode(error, "EACCES", "EPERM", "EROFS")) return false;
    throw error;
  }
  return (statSync(path).mode & 0o222) !== 0;
}
