import { readdirSync, type Stats, statSync } from "node:fs";
import { join } from "node:path";
import { hasCode, LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import { readToml } from "../../platform/settings/file.ts";
import { type Service, servicesIn } from "./service.ts";

const MAX_FILES = 256;

export interface Listing {
  /** Keyed by the file's path. */
  services: Map<string, Service[]>;
  problems: LeaseholdError[];
}

/**
 * Reads `services.d`. A broken file of one package must not stop the agent, which all packages need. Such a file
 * is reported, and its services from `earlier` are kept.
 */
export async function readServices(directory: string, earlier: Listing["services"]): Promise<Listing> {
  let names: string[];
  try {
    assertNotWorldWritable(directory, statSync(directory));
    names = readdirSync(directory).filter((name) => /^[^.].*\.toml$/i.test(name));
  } catch (error) {
    if (hasCode(error, "ENOENT")) return { services: new Map(), problems: [] };
    return { services: earlier, problems: [toLeaseholdError(error, `read ${directory}`)] };
  }
  const listing: Listing = { services: new Map(), problems: [] };
  if (names.length > MAX_FILES) {
    listing.problems.push(
      new LeaseholdError("INVALID_SETTING", `Only the first ${MAX_FILES} files in ${directory} are read.`),
    );
  }
  for (const name of names.sort().slice(0, MAX_FILES)) {
    const path = join(directory, name);
    try {
      listing.services.set(path, await readServiceFile(path));
    } catch (error) {
      listing.services.set(path, earlier.get(path) ?? []);
      listing.problems.push(toLeaseholdError(error, `read ${path}`));
    }
  }
  return listing;
}

function assertNotWorldWritable(path: string, { mode }: Stats): void {
  if (process.platform === "win32" || (mode & 0o002) === 0) return;
  throw new LeaseholdError("PERMISSION_DENIED", `Anyone can write to ${path}, so its commands are not run.`, {
    remedy: "Run chmod o-w on it.",
  });
}

async function readServiceFile(path: string): Promise<Service[]> {
  const status = statSync(path);
  if (!status.isFile()) throw new LeaseholdError("NOT_A_FILE", `${path} is not a regular file.`);
  assertNotWorldWritable(path, status);
  const file = await readToml(path);
  const stray = Object.keys(file.document).find((key) => key !== "service");
  if (stray === undefined) return servicesIn(file);
  throw new LeaseholdError("INVALID_SETTING", `${path} has ${stray} outside a service.`, {
    remedy: "Begin each service with [[service]].",
  });
}
