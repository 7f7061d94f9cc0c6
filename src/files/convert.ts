/** Encrypts or decrypts into a sink. A large file uses worker threads, and other input is streamed. */
import { createReadStream, type Stats } from "node:fs";
import { stat } from "node:fs/promises";
import type { Bytes } from "../lxenc/byte-reader.ts";
import { createFileKey, type FormatOptions } from "../lxenc/file-key.ts";
import { frameHeader } from "../lxenc/header.ts";
import { evenLayout } from "../lxenc/layout.ts";
import { type Range, sliceOf } from "../lxenc/range.ts";
import { ReadBuffer } from "../lxenc/read-buffer.ts";
import { readRange, type Unlocked, unlock } from "../lxenc/reader.ts";
import { changed, type FileSource, fileSource } from "../lxenc/source.ts";
import { decrypt, encrypt } from "../lxenc/stream.ts";
import { toLeaseholdError } from "../platform/errors.ts";
import { type Control, stopIfAborted, untilAborted } from "./control.ts";
import type { Ring } from "./master-key.ts";
import { drain, type Sink, writeAllSync } from "./sink.ts";
import type { Task } from "./threads/job.ts";
import { runWorkerPool, shouldUseWorkerPool } from "./threads/pool.ts";

export interface EncryptOptions extends FormatOptions, Control {}

export interface DecryptOptions extends Control {
  range?: Range | undefined;
}

/** The path of a file, or the bytes themselves. */
export type Input = string | Bytes;

const READ_BYTES = 1024 * 1024;

/** Counts the plaintext that passes through it, and reports progress. */
class ProgressMeter {
  done = 0;
  readonly #control: Control;
  readonly #total: number | undefined;

  constructor(control: Control, total?: number) {
    this.#control = control;
    this.#total = total;
  }

  async *over(bytes: Bytes): AsyncGenerator<Uint8Array, void> {
    for await (const piece of bytes instanceof Uint8Array ? [bytes] : bytes) {
      const { length } = piece;
      yield piece;
      this.done += length;
      this.#control.onProgress?.(this.done, this.#total);
    }
  }
}

async function* checked(pieces: AsyncIterable<Uint8Array>, { signal }: Control): AsyncGenerator<Uint8Array> {
  for await (const piece of pieces) {
    stopIfAborted(signal);
    yield piece;
  }
}

async function* contentOf(source: FileSource): AsyncGenerator<Buffer, void> {
  const buffer = new ReadBuffer();
  for (let position = 0; position < source.size; position += READ_BYTES) {
    const length = Math.min(READ_BYTES, source.size - position);
    const piece = await source.read(buffer.at(position, length), position);
    if (piece.length < length) throw changed();
    yield piece;
  }
}

export function isSameContent(before: Stats, after: Stats): boolean {
  return before.ino === after.ino && before.size === after.size && before.mtimeMs === after.mtimeMs;
}

/**
 * A regular file is read by position. A pipe, a device or a file that reports a size of zero is read as a
 * stream.
 */
async function withInput<T>(
  input: Input,
  { signal }: Control,
  ofFile: (source: FileSource) => Promise<T>,
  ofBytes: (bytes: Bytes) => Promise<T>,
): Promise<T> {
  const stoppable = (bytes: Bytes): Bytes =>
    signal && Symbol.asyncIterator in bytes ? untilAborted(bytes, signal) : bytes;
  if (typeof input !== "string") return ofBytes(stoppable(input));
  const stats = await stat(input).catch((error: unknown) => {
    throw toLeaseholdError(error, `read ${input}`);
  });
  if (!stats.isDirectory() && !(stats.isFile() && stats.size > 0)) {
    return ofBytes(stoppable(streamOf(input)));
  }
  const source = await fileSource(input);
  return ofFile(source).finally(source.close);
}

async function* streamOf(path: string): AsyncGenerator<Buffer, void> {
  try {
    yield* createReadStream(path);
  } catch (error) {
    throw toLeaseholdError(error, `read ${path}`);
  }
}

/** Returns the size of the plaintext, as do the other encrypt and decrypt functions in this file. */
export async function encryptBytes(
  bytes: Bytes,
  sink: Sink,
  [key]: Ring,
  options: EncryptOptions,
  total?: number,
): Promise<number> {
  const meter = new ProgressMeter(options, total);
  await drain(checked(encrypt(meter.over(bytes), key, options), options), sink);
  return meter.done;
}

/** Returns false, without writing anything, if worker threads are not suitable for this file. */
async function encryptWithWorkerPool(
  source: FileSource,
  sink: Sink,
  [key]: Ring,
  options: EncryptOptions,
): Promise<boolean> {
  if (source.size <= READ_BYTES) return false;
  const file = createFileKey(key, options);
  const start = frameHeader(file.header);
  const layout = evenLayout(file.version, file.chunkSize, start.length, source.size);
  const task: Task = { direction: "encrypt", file, layout, input: source.handle.fd };
  if (!shouldUseWorkerPool(task, options)) return false;
  writeAllSync(typeof sink === "number" ? sink : sink.fd, [start]);
  await runWorkerPool(task, sink, options);
  return true;
}

export async function encryptSource(
  source: FileSource,
  sink: Sink,
  keys: Ring,
  options: EncryptOptions,
): Promise<number> {
  if (!(await encryptWithWorkerPool(source, sink, keys, options))) {
    await encryptBytes(contentOf(source), sink, keys, options, source.size);
  }
  if (!isSameContent(source.stats, await source.handle.stat())) throw changed();
  return source.size;
}

export function encryptInput(input: Input, sink: Sink, keys: Ring, options: EncryptOptions): Promise<number> {
  return withInput(
    input,
    options,
    (source) => encryptSource(source, sink, keys, options),
    (bytes) => encryptBytes(bytes, sink, keys, options),
  );
}

async function deliver(plaintext: Bytes, sink: Sink | undefined, control: Control, total?: number) {
  const meter = new ProgressMeter(control, total);
  await drain(checked(meter.over(plaintext), control), sink);
  return meter.done;
}

/** Without a sink, the file is only authenticated. */
export async function decryptUnlocked(
  unlocked: Unlocked<FileSource>,
  sink: Sink | undefined,
  { range, ...control }: DecryptOptions,
): Promise<number> {
  const { source, file, layout } = unlocked;
  if (range) return deliver(readRange(unlocked, range), sink, control);
  const task: Task = { direction: "decrypt", file, layout, input: source.handle.fd };
  if (!shouldUseWorkerPool(task, control)) return deliver(readRange(unlocked), sink, control, layout.size);
  await runWorkerPool(task, sink, control);
  return layout.size;
}

export function decryptInput(input: Input, sink: Sink, keys: Ring, options: DecryptOptions): Promise<number> {
  return withInput(
    input,
    options,
    async (source) => decryptUnlocked(await unlock(source, keys), sink, options),
    (bytes) => {
      const plaintext = decrypt(bytes, keys);
      return deliver(options.range ? sliceOf(plaintext, options.range) : plaintext, sink, options);
    },
  );
}
