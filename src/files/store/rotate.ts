/**
 * Re-encrypts a store under its first key. No journal is needed, because each file's header shows which key it needs.
 */

import { openFileKey, unwrap } from "../../lxenc/file-key.ts";
import { parseHeader, type Version } from "../../lxenc/header.ts";
import { storedHeader } from "../../lxenc/metadata.ts";
import { readRange, unlock } from "../../lxenc/reader.ts";
import type { FileSource } from "../../lxenc/source.ts";
import { type EncryptOptions, encryptBytes } from "../convert.ts";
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

export interface RotateOptions extends SweepOptions {
  /**
   * The format version that files have afterwards, or `"keep"` to leave each in the version that it has.
   * Defaults to 2, or to 1 if the keys come from an `LX_ANNOTATE_*` variable.
   */
  version?: Version | "keep" | undefined;
}

export interface RotateReport extends Report {
  rotated: number;
  /** The number of files that were already in the wanted version and under the first key. */
  unchanged: number;
  /** The number of unencrypted files. Use `repair` to encrypt them. */
  plaintext: number;
}

const ANNOUNCEMENTS = {
  1: "Version 2 files are about to be converted to version 1, which lx-annotate reads, but which cannot show a cut end. `--format keep` leaves each file's version.",
  2: "Version 1 files are about to be upgraded to version 2, which lx-annotate may be unable to read. `--format keep` leaves each file's version, and `rotate --format v1` converts them back.",
};

/** Calls `warn` once, before the first file changes its version. */
export function rotate(
  context: SweepContext,
  options: SweepOptions & { version: Version | "keep" },
  warn: (message: string) => void,
): Promise<RotateReport> {
  const { keys, root } = context;
  const start = Date.now();
  let announced = false;
  let beingWritten: Promise<Set<string>> | undefined;
  return withStoreLock(context, () =>
    sweep(
      context,
      options,
      { rotated: 0, unchanged: 0, plaintext: 0 },
      {
        temporary: (path) => removeIfAbandoned(context, path),
        visitsExcluded: true,
        async file(source, path, control, isExcluded) {
          if (await isPlaintext(source)) return "plaintext";
          const bytes = await storedHeader(source);
          const header = parseHeader(bytes);
          const version = options.version === "keep" ? header.version : options.version;
          // Throws for a file that no key opens, so that it is neither counted as current nor announced.
          openFileKey(bytes, keys);
          if (header.version === version && unwrap(header, keys[0])) {
            return isSince(start, source.stats.ctimeMs) ? undefined : "unchanged";
          }
          if (isExcluded) {
            // This may be another program's temporary file, which it will rename when it is complete.
            beingWritten ??= openForWriting(root);
            if ((await beingWritten).has(path) || isSince(start, source.stats.mtimeMs))
              throw stillBeingWritten();
          }
          if (header.version !== version && !announced) {
            announced = true;
            warn(ANNOUNCEMENTS[version]);
          }
          await reencrypt(context, path, source, { ...control, version });
          return "rotated";
        },
      },
    ),
  );
}

/** Re-encrypts one file under the first key, with the same chunk size and, by default, the same version. */
export async function reencrypt(
  context: SweepContext,
  path: string,
  source: FileSource,
  options: EncryptOptions,
): Promise<void> {
  const old = await unlock(source, context.keys);
  const format = { version: old.file.version, ...options, chunkSize: old.file.chunkSize };
  await rewrite(context, path, source, (file) => encryptBytes(readRange(old), file, context.keys, format));
}
