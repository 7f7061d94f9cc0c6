import { accessSync, constants, existsSync, lstatSync, readlinkSync, realpathSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { hasCode, LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";

/** The paths of the files that belong to one database. */
export interface Layout {
  file: string;
  /** Where a new file is built before it is renamed into place. */
  temporary: string;
  /** A working copy of a file that is being adopted or restored. */
  staged: string;
  /** An adopted or restored file that is complete, and is about to become the database. */
  incoming: string;
  preferences: string;
  locks: {
    /** Held in shared mode for as long as the database is open. */
    openers: string;
    /**
     * Held exclusively while opening or rekeying, so that nobody else can open the database after the holder
     * has counted the openers.
     */
    maintenance: string;
    preferences: string;
  };
}

const INCOMING = ".incoming";

export const SIDECARS = ["-wal", "-shm", "-journal"];

export function isDatabaseName(name: unknown): boolean {
  return typeof name === "string" && /^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$/.test(name);
}

export function layoutOf(dataDir: string, name: string): Layout {
  if (!isDatabaseName(name)) {
    throw new LeaseholdError("USAGE", "That is no name for a database.", {
      remedy: "Use up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit.",
    });
  }
  const file = resolved(join(dataDir, "databases", `${name}.db`));
  const lock = (kind: string): string => join(dataDir, "locks", `database-${name}.${kind}`);
  return {
    file,
    temporary: `${file}.tmp`,
    staged: `${file}.tmp-source`,
    incoming: file + INCOMING,
    preferences: join(dataDir, "databases", `${name}.json`),
    locks: { openers: lock("openers"), maintenance: lock("gate"), preferences: lock("preferences") },
  };
}

/** Resolves a symbolic link, because a rekey must replace the link's target and not the link. */
function resolved(path: string): string {
  try {
    if (!lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink()) return path;
    if (statSync(path, { throwIfNoEntry: false })) return realpathSync(path);
    // During a restore the target is missing for a moment. Otherwise its disk may be unmounted, which is an error.
    const target = resolved(resolve(realpathSync(dirname(path)), readlinkSync(path)));
    return existsSync(target + INCOMING) ? target : realpathSync(path);
  } catch (error) {
    throw toLeaseholdError(error, `open ${path}`);
  }
}

export function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}

/**
 * Throws if the file or its directory is read-only. This applies to root too, because a rename would replace
 * a read-only file without an error.
 */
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
