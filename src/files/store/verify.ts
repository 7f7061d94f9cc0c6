/**
 * Two checks of a store: `probe` checks that new files are encrypted, and `verify` authenticates existing
 * files.
 */
import { randomBytes } from "node:crypto";
import { readFile, rmdir, stat } from "node:fs/promises";
import { dirname, posix } from "node:path";
import { hasMagic } from "../../lxenc/header.ts";
import { unlock } from "../../lxenc/reader.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { decryptUnlocked } from "../convert.ts";
import { isPlaintext } from "./inspect.ts";
import { resolvePrefix } from "./names.ts";
import { type Report, type SweepContext, type SweepOptions, sweep } from "./sweep.ts";

export interface ProbeOptions {
  /** The directory under the root to write the probe in. */
  prefix?: string | undefined;
  /** Leaves the probe in the store. */
  keep?: boolean | undefined;
}

export interface VerifyReport extends Report {
  version2: number;
  /** The number of authentic version 1 files. That format cannot detect whole chunks removed from the end. */
  version1: number;
}

interface Probed {
  root: string;
  put(name: string, content: Uint8Array): Promise<unknown>;
  read(name: string): Promise<Buffer>;
  remove(name: string): Promise<void>;
}

function faultOf(content: Buffer, marker: string, readBack: Buffer, raw: Buffer): string | undefined {
  if (!readBack.equals(content)) return "read back differently";
  if (raw.includes(marker)) return "is on the disk in plaintext";
  return hasMagic(raw) ? undefined : "does not start with LXENC01";
}

async function missingDirectories(path: string): Promise<string[]> {
  if (await stat(path).catch(() => undefined)) return [];
  return [path, ...(await missingDirectories(dirname(path)))];
}

/** Returns the probe's name. */
export async function probe(store: Probed, { prefix = "", keep }: ProbeOptions): Promise<string> {
  const made = await missingDirectories(await resolvePrefix(store.root, prefix));
  const name = posix.join(prefix, `leasehold-probe-${randomBytes(8).toString("hex")}.txt`);
  const marker = randomBytes(16).toString("hex");
  const content = Buffer.from(`Written by leasehold files verify: ${marker}\n`);
  await store.put(name, content);
  try {
    const raw = await readFile(await resolvePrefix(store.root, name));
    const fault = faultOf(content, marker, await store.read(name), raw);
    if (fault) throw new LeaseholdError("STORE_UNSOUND", `The probe ${name} ${fault}.`);
    return name;
  } finally {
    if (!keep) await store.remove(name);
    for (const directory of made) await rmdir(directory).catch(() => undefined);
  }
}

export function verify(context: SweepContext, options: SweepOptions): Promise<VerifyReport> {
  return sweep(
    context,
    options,
    { version1: 0, version2: 0 },
    {
      visitsExcluded: true,
      async file(source, _path, control) {
        if (await isPlaintext(source)) throw new LeaseholdError("NOT_ENCRYPTED", "The file is in plaintext.");
        const unlocked = await unlock(source, context.keys);
        const { version } = unlocked.file;
        // `unlock` has authenticated the last chunk, so a file with one chunk needs no further reading.
        if (version === 2 && unlocked.layout.count === 1)
          control.onProgress?.(unlocked.layout.size, undefined);
        else await decryptUnlocked(unlocked, undefined, control);
        return `version${version}`;
      },
    },
  );
}
