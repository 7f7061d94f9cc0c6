/** What `repair`, `rotate` and `verify` share: a pass over many files, in which one failure stops no other. */
import type { FileHandle } from "node:fs/promises";
import type { FileSource } from "../../lxenc/source.ts";
import type { Disk } from "../../platform/disk.ts";
import { type ErrorCode, hasCode, toLeaseholdError } from "../../platform/errors.ts";
import { serial } from "../../platform/serial.ts";
import { type Control, stopIfAborted } from "../control.ts";
import type { Ring } from "../master-key.ts";
import { withSource } from "./inspect.ts";
import { isWithin } from "./names.ts";
import { type Entry, hasVanished, walk } from "./walk.ts";

export interface SweepContext {
  root: string;
  disk: Disk<FileHandle>;
  keys: Ring;
  /** Where the keys are kept, in case that is under the root. */
  keysPath: string | undefined;
  /** Rejects if the first of `keys` has been retired since. */
  confirmKey(): Promise<void>;
}

export interface SweepOptions extends Control {
  /** A directory or file under the root, to go through instead of all of it. */
  prefix?: string | undefined;
  /** Called as each file is finished with. */
  onFile?: ((name: string, outcome: string) => void) | undefined;
}

/** A file that was left as it is, and why. */
export interface Problem {
  name: string;
  code: ErrorCode;
  error: string;
}

export interface Report {
  /** Symbolic links, sockets and devices, and the keys' own files. */
  skipped: number;
  problems: Problem[];
}

interface Visitor<Outcome> {
  /** Undefined leaves the file out of the counts. */
  file(source: FileSource, path: string, control: Control): Promise<Outcome | undefined>;
  temporary?: ((path: string) => Promise<void>) | undefined;
}

/** Small files wait on the disk's syncs, which it takes in groups. Large ones go one at a time. */
const CONCURRENCY = 16;
const LARGE_BYTES = 4 * 1024 * 1024;

export async function sweep<Outcome extends string>(
  { root, keysPath }: Pick<SweepContext, "root" | "keysPath">,
  { prefix, onFile, onProgress, signal, blocking }: SweepOptions,
  counts: Record<Outcome, number>,
  visitor: Visitor<Outcome>,
): Promise<Record<Outcome, number> & Report> {
  const report: Report = { skipped: 0, problems: [] };
  const oneAtATime = serial();
  let bytes = 0;

  function visitFile(source: FileSource, path: string): Promise<Outcome | undefined> {
    let counted = 0;
    const advance = (done: number): void => {
      bytes += done - counted;
      counted = done;
      onProgress?.(bytes, undefined);
    };
    const visit = () => visitor.file(source, path, { signal, blocking, onProgress: advance });
    return source.size > LARGE_BYTES ? oneAtATime(visit) : visit();
  }

  async function outcomeOf(entry: Entry): Promise<string | undefined> {
    if (entry.kind === "unreadable") throw entry.error;
    if (entry.kind === "temporary") return void (await visitor.temporary?.(entry.path));
    if (entry.kind === "other" || isWithin(keysPath, entry.path)) {
      report.skipped++;
      return "skipped";
    }
    const outcome = await withSource(entry.path, (source) => visitFile(source, entry.path));
    if (outcome) counts[outcome]++;
    return outcome;
  }

  function failed({ name }: Entry, thrown: unknown): string | undefined {
    if (hasVanished(thrown, name)) return undefined;
    const error = toLeaseholdError(thrown, `process ${name}`);
    if (hasCode(error, "CANCELLED", "DISK_FULL", "READ_ONLY")) throw error;
    const unnameable = hasCode(error, "FILE_NOT_FOUND");
    report.problems.push(
      unnameable
        ? { name, code: "NAME_INVALID", error: "The name is not valid UTF-8." }
        : { name, code: error.code, error: error.message },
    );
    return "problem";
  }

  // The lanes share one walk, and the first to fail ends it for all.
  const entries = walk(root, prefix);
  const consume = async (): Promise<void> => {
    for await (const entry of entries) {
      stopIfAborted(signal);
      const outcome = await outcomeOf(entry).catch((error: unknown) => failed(entry, error));
      if (outcome) onFile?.(entry.name, outcome);
    }
  };
  for (const result of await Promise.allSettled(Array.from({ length: CONCURRENCY }, consume))) {
    if (result.status === "rejected") throw result.reason;
  }
  report.problems.sort((a, b) => (a.name < b.name ? -1 : 1));
  return { ...counts, ...report };
}
