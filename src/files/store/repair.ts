/** Encrypts, in place, files that were copied into a store as plaintext. */
import type { FormatOptions } from "../../lxenc/file-key.ts";
import { encryptSource } from "../convert.ts";
import { isPlaintext } from "./inspect.ts";
import { alone, removeIfAbandoned, rewrite, writtenSince } from "./rewrite.ts";
import { type Report, type SweepOptions, sweep, type Workplace } from "./sweep.ts";

export interface RepairOptions extends SweepOptions, FormatOptions {
  /** Counts what would be encrypted, and changes nothing. */
  dryRun?: boolean | undefined;
}

export interface RepairReport extends Report {
  repaired: number;
  /** Encrypted already. */
  unchanged: number;
}

export function repair(place: Workplace, options: RepairOptions): Promise<RepairReport> {
  const { dryRun, version, chunkSize } = options;
  const start = Date.now();
  const pass = (): Promise<RepairReport> =>
    sweep(
      place,
      options,
      { repaired: 0, unchanged: 0 },
      {
        temporary: dryRun ? undefined : (path) => removeIfAbandoned(place, path),
        async file(source, path, control) {
          if (!(await isPlaintext(source))) return writtenSince(start, source) ? undefined : "unchanged";
          if (dryRun) return "repaired";
          const format = { ...control, version, chunkSize };
          await rewrite(place, path, source, (file) => encryptSource(source, file, place.keys, format));
          return "repaired";
        },
      },
    );
  return dryRun ? pass() : alone(place, pass);
}
