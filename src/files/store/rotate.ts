/** Re-encrypts a store under its first key. It keeps no journal: each file's header says whether it is done. */
import { storedHeader } from "../../lxenc/envelope.ts";
import { keyId, openFileKey } from "../../lxenc/file-key.ts";
import { parseHeader } from "../../lxenc/header.ts";
import { readRange, unlock } from "../../lxenc/reader.ts";
import type { FileSource } from "../../lxenc/source.ts";
import { type EncryptOptions, encryptBytes } from "../convert.ts";
import { isPlaintext } from "./inspect.ts";
import { alone, isSince, removeIfAbandoned, rewrite } from "./rewrite.ts";
import { type Report, type SweepOptions, sweep, type Workplace } from "./sweep.ts";

export interface RotateReport extends Report {
  rotated: number;
  /** In version 2 and under the first key already. */
  unchanged: number;
  /** Not encrypted at all, and left for `repair`. */
  plaintext: number;
}

export function rotate(place: Workplace, options: SweepOptions): Promise<RotateReport> {
  const { keys } = place;
  const [current, start] = [keyId(keys[0]), Date.now()];
  return alone(place, () =>
    sweep(
      place,
      options,
      { rotated: 0, unchanged: 0, plaintext: 0 },
      {
        temporary: (path) => removeIfAbandoned(place, path),
        async file(source, path, control) {
          if (await isPlaintext(source)) return "plaintext";
          const header = await storedHeader(source);
          if (parseHeader(header).ids?.key.equals(current)) {
            openFileKey(header, keys);
            return isSince(start, source.stats.ctimeMs) ? undefined : "unchanged";
          }
          await reencrypt(place, path, source, control);
          return "rotated";
        },
      },
    ),
  );
}

/** Moves one file to the first key. It keeps its chunk size. */
export async function reencrypt(
  place: Workplace,
  path: string,
  source: FileSource,
  options: EncryptOptions,
): Promise<void> {
  const old = await unlock(source, place.keys);
  const format = { ...options, chunkSize: old.file.chunkSize };
  await rewrite(place, path, source, (file) => encryptBytes(readRange(old), file, place.keys, format));
}
