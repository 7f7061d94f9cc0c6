/** Writes encrypted or decrypted bytes to a file or a descriptor. */
import { writev, writevSync } from "node:fs";
import type { FileHandle } from "node:fs/promises";
import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { hasCode } from "../platform/errors.ts";
import { release } from "./threads/memory.ts";

/**
 * Either a file that we created, which can be written at any position, or a descriptor that must be written
 * in order.
 */
export type Sink = FileHandle | number;

const writevAsync = promisify(writev);
const GATHER_BYTES = 1024 * 1024;
const GATHER_PIECES = 1024;

/** Returns the unwritten part of `pieces` after a partial write. */
function after(pieces: readonly Uint8Array[], written: number): Uint8Array[] {
  const rest: Uint8Array[] = [];
  for (const piece of pieces) {
    if (written < piece.length) rest.push(piece.subarray(Math.max(0, written)));
    written -= piece.length;
  }
  return rest;
}

export function writeAllSync(descriptor: number, pieces: readonly Uint8Array[], position?: number): void {
  for (let rest = pieces, done = 0; rest.length > 0; ) {
    try {
      const written = writevSync(descriptor, rest, position === undefined ? undefined : position + done);
      done += written;
      rest = after(rest, written);
    } catch (error) {
      if (!hasCode(error, "EAGAIN")) throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    }
  }
}

async function writeAll(sink: Sink, pieces: Uint8Array[]): Promise<void> {
  for (let rest = pieces; rest.length > 0; ) {
    try {
      const { bytesWritten } = await (typeof sink === "number" ? writevAsync(sink, rest) : sink.writev(rest));
      rest = after(rest, bytesWritten);
    } catch (error) {
      if (!hasCode(error, "EAGAIN")) throw error;
      await sleep(1);
    }
  }
}

/**
 * Writes pieces while later ones are produced. Pieces that arrive during one write are batched into the next.
 * Each piece is freed after it is written, so the caller must not keep a reference to it.
 */
export async function drain(pieces: AsyncIterable<Uint8Array>, sink: Sink | undefined): Promise<void> {
  let gathered: Uint8Array[] = [];
  let bytes = 0;
  let writing: Promise<void> | undefined;
  let state: "idle" | "writing" | "failed" = "idle";

  async function flush(to: Sink): Promise<void> {
    state = "writing";
    // Wait one turn of the event loop, so that all pieces of a small file go out in one write.
    await setImmediate();
    while (gathered.length > 0) {
      const batch = gathered;
      [gathered, bytes] = [[], 0];
      await writeAll(to, batch);
      release(batch);
    }
    state = "idle";
  }

  try {
    for await (const piece of pieces) {
      if (sink === undefined) {
        release([piece]);
        continue;
      }
      gathered.push(piece);
      bytes += piece.length;
      if (state === "idle") {
        writing = flush(sink);
        writing.catch(() => {
          state = "failed";
        });
      } else if (state === "failed" || bytes >= GATHER_BYTES || gathered.length >= GATHER_PIECES) {
        await writing;
      }
    }
  } finally {
    await writing;
  }
}
