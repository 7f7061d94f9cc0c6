/**
 * One large file, converted by several threads. Each takes the next batch of chunks from a shared
 * counter, and reads, converts and writes it itself, so that no data crosses between threads.
 */
import { readSync } from "node:fs";
import { RECORD_OVERHEAD, sealChunk } from "../../lxenc/chunk.ts";
import type { FileKey } from "../../lxenc/file-key.ts";
import { type Chunk, chunkAt, type Layout } from "../../lxenc/layout.ts";
import { ReadBuffer } from "../../lxenc/read-buffer.ts";
import { openRecord } from "../../lxenc/reader.ts";
import { changed } from "../../lxenc/source.ts";
import type { Steps } from "../../lxenc/time-slice.ts";
import { type ErrorBody, LeaseholdError } from "../../platform/errors.ts";
import { writeAllSync } from "../sink.ts";
import { keepHeap, release } from "./memory.ts";

export interface Task {
  direction: "encrypt" | "decrypt";
  file: FileKey;
  layout: Layout;
  input: number;
}

export interface Job extends Task {
  /** The output descriptor. If undefined, the file is only authenticated. */
  output: number | undefined;
  /** True if the output cannot seek, such as a pipe. The threads must then write their batches in order. */
  inOrder: boolean;
  counters: Int32Array;
}

/** The counters: the next batch to take, and the batch whose turn it is to be written. */
const [NEXT, TURN] = [0, 1];
const STOPPED = -1;

const BATCH_BYTES = 1024 * 1024;
const BATCH_CHUNKS = 256;
/** How much converted output a thread may buffer while it waits for a slower thread. */
const WAITING_BYTES = 6 * 1024 * 1024;
const WAIT_MILLISECONDS = 50;

export function createCounters(): Int32Array {
  return new Int32Array(new SharedArrayBuffer(2 * Int32Array.BYTES_PER_ELEMENT));
}

function chunksInBatch({ chunkSize }: FileKey): number {
  return Math.min(Math.ceil(BATCH_BYTES / chunkSize), BATCH_CHUNKS);
}

export function bytesTaken({ counters, file, layout }: Job): number {
  return Math.min(layout.size, Atomics.load(counters, NEXT) * chunksInBatch(file) * file.chunkSize);
}

export function stop({ counters }: Job): void {
  Atomics.store(counters, TURN, STOPPED);
  Atomics.notify(counters, TURN);
}

/** A batch that has been converted but not yet written. */
interface Batch {
  number: number;
  position: number;
  pieces: Buffer[];
}

/** Processes batches until none is left or the job is stopped. */
export function* work(job: Job): Steps<void> {
  const { counters, direction, file, layout } = job;
  const step = chunksInBatch(file);
  const mostWaiting = Math.floor(WAITING_BYTES / Math.max(file.chunkSize, BATCH_BYTES));
  const buffer = new ReadBuffer();
  const waiting: Batch[] = [];
  keepHeap();
  while (Atomics.load(counters, TURN) !== STOPPED) {
    const number = Atomics.add(counters, NEXT, 1);
    const length = Math.min(step, layout.count - number * step);
    if (length <= 0) break;
    const chunks = Array.from({ length }, (_, index) => chunkAt(layout, number * step + index));
    const position = (chunks[0] as Chunk)[direction === "encrypt" ? "position" : "offset"];
    try {
      waiting.push({ number, position, pieces: convert(job, chunks, buffer) });
    } catch (error) {
      // Write everything before the damaged batch first, so that a pipe gets the same output as with one
      // thread.
      yield* flush(job, waiting, 0);
      if (yield* awaitTurn(job, number)) throw error;
    }
    yield* flush(job, waiting, mostWaiting);
    yield;
  }
  yield* flush(job, waiting, 0);
}

/**
 * Writes the batches that are next in order. It waits for other threads only while more than `most` are
 * buffered.
 */
function* flush(job: Job, waiting: Batch[], most: number): Steps<void> {
  const { counters, output, inOrder } = job;
  for (let batch = waiting[0]; batch; batch = waiting[0]) {
    const { number, position, pieces } = batch;
    if (inOrder && waiting.length <= most && Atomics.load(counters, TURN) !== number) return;
    if (!(yield* awaitTurn(job, number))) return;
    if (output !== undefined) writeAllSync(output, pieces, inOrder ? undefined : position);
    Atomics.compareExchange(counters, TURN, number, number + 1);
    Atomics.notify(counters, TURN);
    release(pieces);
    waiting.shift();
  }
}

function convert({ direction, file, input }: Job, chunks: Chunk[], buffer: ReadBuffer): Buffer[] {
  const encrypting = direction === "encrypt";
  const lengthOf = (chunk: Chunk): number => chunk.length + (encrypting ? 0 : RECORD_OVERHEAD);
  const start = (chunks[0] as Chunk)[encrypting ? "offset" : "position"];
  const total = chunks.reduce((sum, chunk) => sum + lengthOf(chunk), 0);
  let unread = buffer.at(start, total);
  readFully(input, unread, start);
  return chunks.flatMap((chunk) => {
    const bytes = unread.subarray(0, lengthOf(chunk));
    unread = unread.subarray(bytes.length);
    return finish((encrypting ? sealChunk : openRecord)(file, chunk, bytes, BATCH_BYTES));
  });
}

function readFully(descriptor: number, buffer: Buffer, position: number): void {
  for (let filled = 0; filled < buffer.length; ) {
    const read = readSync(descriptor, buffer, filled, buffer.length - filled, position + filled);
    if (read === 0) throw changed();
    filled += read;
  }
}

/**
 * Waits until `batch` is next to be written. Returns false if the job was stopped. It yields periodically, so
 * that the main thread can notice that a worker has died.
 */
function* awaitTurn({ counters, inOrder }: Job, batch: number): Steps<boolean> {
  for (;;) {
    const turn = Atomics.load(counters, TURN);
    if (turn === STOPPED) return false;
    if (turn === batch || !inOrder) return true;
    if (Atomics.wait(counters, TURN, turn, WAIT_MILLISECONDS) === "timed-out") yield;
  }
}

/** Runs steps to their end without a pause. */
export function finish<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

/** An error as plain data. An error object would lose its class and fields when sent between threads. */

export type Failure = ErrorBody | Pick<NodeJS.ErrnoException, "message" | "code" | "syscall">;

export function toFailure(error: unknown): Failure {
  if (error instanceof LeaseholdError) return error.toJSON();
  const { message, code, syscall } = error as NodeJS.ErrnoException;
  return syscall ? { message, code, syscall } : { message };
}

export function fromFailure(failure: Failure): Error {
  return "error" in failure ? LeaseholdError.fromJSON(failure) : Object.assign(new Error(), failure);
}
