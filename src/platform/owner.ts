/** Keeps root from writing into another user's data directory, where that user could not read the new files. */
import { randomBytes } from "node:crypto";
import { closeSync, fstatSync, openSync, rmSync, type Stats, statSync } from "node:fs";
import { dirname, join, resolve, sep } from "node:path";
import { LeaseholdError } from "./errors.ts";
import { NO_HOME } from "./paths.ts";

/**
 * The first of these files that exists shows whose data the directory holds. `state.enc` comes first because it
 * belongs to whoever ran the agent last, so an agent that has been running as root continues to start.
 */
const OWNED_FILES = ["state.enc", "identity.json", "keystore.json", "wrapping.key"];

/**
 * Call this before the first write to a data directory, which need not exist yet.
 *
 * @throws `PERMISSION_DENIED` if this process is root, and the directory is another user's.
 * @throws `USAGE` if the directory is the default one of a user who has no home.
 */
export function assertOwnDirectory(dataDir: string): void {
  const directory = resolve(dataDir);
  if (isAtOrUnder(directory, NO_HOME) && !statOf(NO_HOME)) {
    throw new LeaseholdError("USAGE", "This user has no home directory to keep data in.", {
      remedy: "Name a data directory, or set HOME.",
    });
  }
  if (process.getuid?.() !== 0) return;
  const existing = nearestExisting(directory);
  const owner = intendedOwner(directory, existing);
  if (owner === 0 || ownerOfNewFile(existing) === owner) return;
  throw new LeaseholdError(
    "PERMISSION_DENIED",
    `The data directory ${directory} is for user ${owner}, who could not read what root writes there.`,
    { remedy: `Run as that user, as with sudo -u '#${owner}', or give root a data directory of its own.` },
  );
}

/**
 * A directory without data is a user's if it is private to that user, or lies in the home that root has inherited.
 * Root may use any other, such as a volume that a container shares with its host.
 */
function intendedOwner(directory: string, existing: string): number {
  const file = OWNED_FILES.map((name) => statOf(join(directory, name))).find(Boolean);
  if (file) return file.uid;
  const { uid, mode } = statSync(existing);
  const { HOME, XDG_DATA_HOME } = process.env;
  const isPrivate = existing === directory && (mode & 0o077) === 0;
  const isInHome = [HOME, XDG_DATA_HOME].some(
    (home) => home && isAtOrUnder(directory, resolve(home)) && statSync(nearestExisting(home)).uid !== 0,
  );
  return isPrivate || isInHome ? uid : 0;
}

/** Some file systems, such as a virtual machine's shared folder, give every file to one user. Root is harmless there. */
function ownerOfNewFile(directory: string): number | undefined {
  const probe = join(directory, `.owner-${randomBytes(6).toString("hex")}`);
  try {
    const file = openSync(probe, "wx", 0o600);
    const { uid } = fstatSync(file);
    closeSync(file);
    rmSync(probe);
    return uid;
  } catch {
    return undefined;
  }
}

function isAtOrUnder(path: string, directory: string): boolean {
  return (path + sep).startsWith(directory + sep);
}

function nearestExisting(path: string): string {
  return statOf(path) || dirname(path) === path ? path : nearestExisting(dirname(path));
}

function statOf(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}
