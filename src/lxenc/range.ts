import { LeaseholdError } from "../platform/errors.ts";

/** Bytes of the plaintext. Both ends are included, as in HTTP and `fs.createReadStream`. */
export interface Range {
  start?: number | undefined;
  /** An end beyond the last byte is treated as the last byte. */
  end?: number | undefined;
  /** Instead of `start` and `end`: this many bytes at the end of the file. */
  last?: number | undefined;
}

/** The first byte of a range, and the one after its last. */
export function bounds(range: Range, size: number): [number, number] {
  const { last = size, start = Math.max(0, size - last), end = Number.POSITIVE_INFINITY } = range;
  const isOffset = (value: number): boolean => Number.isSafeInteger(value) && value >= 0;
  if (!isOffset(start) || !(isOffset(end) || end === Number.POSITIVE_INFINITY) || end < start) {
    throw new LeaseholdError("USAGE", `${start}-${end} is not a range of bytes.`, {
      remedy: "Give whole numbers from 0, with the start no later than the end.",
    });
  }
  if (start > 0 && start >= size) {
    throw new LeaseholdError("RANGE_NOT_SATISFIABLE", `The file has ${size} bytes, so none at ${start}.`, {
      remedy: "Offsets count from 0.",
      details: { size },
    });
  }
  return [start, Math.min(end + 1, size)];
}

/**
 * Yields a range of a stream that cannot seek. It reads the stream to the end, because only that proves it is
 * complete.
 */
export async function* sliceOf(pieces: AsyncIterable<Buffer>, range: Range): AsyncGenerator<Buffer, void> {
  if (range.last !== undefined) {
    throw new LeaseholdError("USAGE", "A pipe's last bytes cannot be asked for: its size is not known.", {
      remedy: "Name a file, or give the range as A-B.",
    });
  }
  const [from, to] = bounds(range, Number.MAX_SAFE_INTEGER);
  let offset = 0;
  for await (const piece of pieces) {
    const wanted = piece.subarray(Math.max(0, from - offset), Math.max(0, to - offset));
    offset += piece.length;
    if (wanted.length > 0) yield wanted;
  }
  bounds(range, offset);
}
