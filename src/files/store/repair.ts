/** Encrypts, in place, files that were copied into a store as plaintext. */

import type { FormatOptions } from "../../lxenc/file-key.ts";
import { encryptSource } from "../convert.ts";
import { isPlaintext } from "./inspect.ts";
import {
  isSince,
  openForWriting,
  removeIfAbandoned,
  rewrite,
  stillBeingWritten,
  withStoreLock,
} from "./rewrite.ts";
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
