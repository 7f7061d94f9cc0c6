/**
 * Re-encrypts a store under its first key. No journal is needed, because each file's header names its key.
 */

import { keyId, openFileKey } from "../../lxenc/file-key.ts";
import { parseHeader } from "../../lxenc/header.ts";
import { storedHeader } from "../../lxenc/metadata.ts";
import { readRange, unlock } from "../../lxenc/reader.ts";
import type { FileSource } from "../../lxenc/source.ts";
import { type EncryptOptions, encryptBytes } from "../convert.ts";
import { isPlaintext } from "./inspect.ts";
import { isSince, removeIfAbandoned, rewrite, withStoreLock } from "./rewrite.ts";
import { type Report, type SweepContext, type SweepOptions, sweep } from "./sweep.ts";

export interface RotateReport extends Report {
  rotated: number;
  /** The number of files that were already in version 2 and under the first key. */
  unchanged: number;
  /** The number of unencrypted files. Use `repair` to encrypt them. */
  plaintext: number;
}

export function rotate(context: SweepContext, options: SweepOptions): Promise<RotateReport> {
  const { keys } = context;
  const [current, start] = [keyId(keys[0]), Date.now()];
  return withStoreLock(context, () =>
    sweep(
      context,
      options,
      { rotated: 0, unchanged: 0, plaintext: 0 },
      {
        temporary: (path) => removeIfAbandoned(context, path),
        async file(source, path, control) {
          if (await isPlaintext(source)) return "plaintext";
          const header = await storedHeader(source);
          if (parseHeader(header).ids?.key.equals(current)) {
            openFileKey(header, keys);
            return isSince(start, source.stats.ctimeMs) ? undefined : "unchanged";
          }
          await reencrypt(context, path, source, control);
          return "rotated";
        },
      },
    ),
  );
}

/** Re-encrypts one file under the first key, with the same chunk size. */
export async function reencrypt(
  context: SweepContext,
  path: string,
  source: FileSource,
  options: EncryptOptions,
): Promise<void> {
  const old = await unlock(source, context.keys);
  const format = { ...options, chunkSize: old.file.chunkSize };
  await rewrite(context, path, source, (file) => encryptBytes(readRange(old), file, context.keys, format));
}
