/** Encrypts, in place, files that were copied into a store as plaintext. */

import { lstat, readdir, readlink } from "node:fs/promises";
import { join, sep } from "node:path";
import type { FormatOptions } from "../../lxenc/file-key.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { encryptSource } from "../convert.ts";
import { isPlaintext } from "./inspect.ts";
import { isSince, removeIfAbandoned, rewrite, withStoreLock } from "./rewrite.ts";
import { type Report, type SweepContext, type SweepOptions, sweep } from "./sweep.ts";

export interface RepairOptions extends SweepOptions, FormatOptions {
  /** Counts what would be encrypted, and changes nothing. */
  dryRun?: boolean | undefined;
}

export interface RepairReport extends Report {
  repaired: number;
  /** The number of files that were already encrypted. */
  unchanged: number;
}

export function repair(context: SweepContext, options: RepairOptions): Promise<RepairReport> {
  return options.dryRun ? pass(context, options) : withStoreLock(context, () => pass(context, options));
}

async function pass(context: SweepContext, options: RepairOptions): Promise<RepairReport> {
  const { dryRun, version, chunkSize } = options;
  const start = Date.now();
  const beingWritten = await openForWriting(context.root);
  return sweep(
    context,
    options,
    { repaired: 0, unchanged: 0 },
    {
      temporary: dryRun ? undefined : (path) => removeIfAbandoned(context, path),
      async file(source, path, control) {
        const { ctimeMs, mtimeMs } = source.stats;
        if (!(await isPlaintext(source))) return isSince(start, ctimeMs) ? undefined : "unchanged";
        if (beingWritten.has(path) || isSince(start, mtimeMs)) throw stillBeingWritten();
        if (dryRun) return "repaired";
        const format = { ...control, version, chunkSize };
        await rewrite(context, path, source, (file) => encryptSource(source, file, context.keys, format));
        return "repaired";
      },
    },
  );
}

function stillBeingWritten(): LeaseholdError {
  return new LeaseholdError("FILE_CHANGED", "A program is still writing to the file.", {
    remedy: "Try again when it has finished.",
  });
}

/** On the link in /proc, this bit says that the descriptor was opened for writing (proc_pid_fd(5)). */
const WRITABLE = 0o200;

/**
 * Returns the paths under `root` that are open for writing. Repair must not replace them: the writer would
 * continue in the replaced file, and its data would be lost. This works only on Linux, and only for processes
 * that this user may inspect.
 */
async function openForWriting(root: string): Promise<Set<string>> {
  const paths = new Set<string>();
  if (process.platform !== "linux") return paths;
  const note = async (link: string): Promise<void> => {
    const path = await readlink(link);
    if (path.startsWith(join(root, sep)) && (await lstat(link)).mode & WRITABLE) paths.add(path);
  };
  for (const pid of await namesIn("/proc")) {
    if (!/^\d+$/.test(pid)) continue;
    const descriptors = await namesIn(`/proc/${pid}/fd`);
    // A descriptor may close, or its process end, at any moment.
    await Promise.allSettled(descriptors.map((descriptor) => note(`/proc/${pid}/fd/${descriptor}`)));
  }
  return paths;
}

function namesIn(directory: string): Promise<string[]> {
  return readdir(directory).catch(() => []);
}
