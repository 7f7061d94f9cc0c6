/** Where each chunk lies, in the plaintext and in the file. */
import { LeaseholdError } from "../platform/errors.ts";
import { type ChunkPosition, declaredLength, RECORD_OVERHEAD } from "./chunk.ts";
import { damaged } from "./damage.ts";
import { LENGTH_BYTES, TAG_BYTES, type Version } from "./header.ts";
import type { Source } from "./source.ts";

/**
 * Consecutive chunks of equal length, from `index` up to the next run. `offset` and `length` are in plaintext
 * bytes.
 */
interface Run {
  index: number;
  offset: number;
  length: number;
}

export interface Layout {
  /** Where the first record starts. */
  start: number;
  count: number;
  /** The size of the plaintext, in bytes. */
  size: number;
  runs: Run[];
}

export interface Chunk extends ChunkPosition, Run {
  /** Where its record starts. */
  position: number;
}

const MAX_RUNS = 1_000_000;
const SCAN_BYTES = 16 * 1024;

/** The layout that a writer produces for `size` bytes of plaintext. */
export function evenLayout(version: Version, chunkSize: number, start: number, size: number): Layout {
  const count = Math.max(Math.ceil(size / chunkSize), version === 2 ? 1 : 0);
  return { start, count, size, runs: [{ index: 0, offset: 0, length: chunkSize }] };
}

/** Computes a version 2 layout from the file's size. Returns undefined if no complete file can have that size. */
export function computeLayout(chunkSize: number, start: number, fileSize: number): Layout | undefined {
  const count = Math.ceil((fileSize - start) / (chunkSize + RECORD_OVERHEAD));
  const size = fileSize - start - count * RECORD_OVERHEAD;
  if (count === 0 || size < (count - 1) * chunkSize) return undefined;
  return { ...evenLayout(2, chunkSize, start, size), count };
}

/** Version 1 allows chunks of any length, so each record's length has to be read. */
export async function scanLayout(chunkSize: number, start: number, source: Source): Promise<Layout> {
  const layout: Layout = { start, count: 0, size: 0, runs: [] };
  const buffer = Buffer.allocUnsafe(SCAN_BYTES);
  let ahead: Buffer = buffer.subarray(0, 0);
  for (let position = start; position < source.size; layout.count++) {
    if (ahead.length < LENGTH_BYTES) ahead = await source.read(buffer, position);
    const length = declaredLength({ chunkSize }, ahead, layout.count) - TAG_BYTES;
    position += length + RECORD_OVERHEAD;
    ahead = ahead.subarray(length + RECORD_OVERHEAD);
    if (position > source.size) throw damaged("cut", layout.count);
    if (length !== layout.runs.at(-1)?.length) {
      layout.runs.push({ index: layout.count, offset: layout.size, length });
    }
    layout.size += length;
    if (layout.runs.length > MAX_RUNS) {
      throw new LeaseholdError("FILE_TOO_LARGE", `The file has over ${MAX_RUNS} uneven chunks.`, {
        remedy: "It is too many to index. Decrypt it as a stream, and encrypt it again.",
      });
    }
  }
  return layout;
}

function lastRunUpTo({ runs }: Layout, field: "index" | "offset", value: number): Run {
  let [low, high] = [0, runs.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if ((runs[middle] as Run)[field] <= value) low = middle;
    else high = middle - 1;
  }
  return runs[low] as Run;
}

export function chunkAt(layout: Layout, index: number): Chunk {
  const run = lastRunUpTo(layout, "index", index);
  const offset = run.offset + (index - run.index) * run.length;
  return {
    index,
    last: index === layout.count - 1,
    offset,
    length: Math.min(run.length, layout.size - offset),
    position: layout.start + offset + index * RECORD_OVERHEAD,
  };
}

/** The index of the chunk that holds a byte of the plaintext. */
export function indexAt(layout: Layout, offset: number): number {
  const run = lastRunUpTo(layout, "offset", offset);
  return run.index + Math.floor((offset - run.offset) / run.length);
}
