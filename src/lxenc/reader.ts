/** Reading a stored file at any offset. */
import { hasCode } from "../platform/errors.ts";
import { sha256 } from "../platform/hash.ts";
import { declaredLength, openChunk, RECORD_OVERHEAD } from "./chunk.ts";
import { damaged } from "./damage.ts";
import { type FileKey, openFileKey } from "./file-key.ts";
import { LENGTH_BYTES, PREAMBLE_BYTES, type Version } from "./header.ts";
import { type Chunk, chunkAt, indexAt, type Layout } from "./layout.ts";
import { storedHeader, storedLayout } from "./metadata.ts";
import { bounds, type Range } from "./range.ts";
import { ReadBuffer } from "./read-buffer.ts";
import { fileSource, memorySource, type Source } from "./source.ts";
import { collect } from "./stream.ts";
import { runInSlices, type Steps } from "./time-slice.ts";

export interface EncryptedFile {
  /** The size of the plaintext, in bytes. */
  readonly size: number;
  /** The version of the encrypted file format. */
  readonly version: Version;
  /** An HTTP entity tag. It differs each time that a file is written. */
  readonly etag: string;
  /**
   * Decrypts a range into one buffer.
   *
   * @param range The bytes to read. Defaults to the whole file.
   * @throws `USAGE` if the range is malformed.
   * @throws `RANGE_NOT_SATISFIABLE` if the range starts beyond the end of the file.
   * @throws `FILE_DAMAGED` if a chunk in the range fails authentication.
   */
  read(range?: Range): Promise<Buffer>;
  /**
   * Decrypts a range in pieces, for `for await`, `pipeline` or `Readable.from`. Each piece is authenticated
   * before it is yielded.
   *
   * @param range The bytes to read. Defaults to the whole file.
   * @throws The same errors as `read`, during iteration.
   */
  stream(range?: Range): AsyncGenerator<Buffer, void>;
  /** Closes the underlying file. */
  close(): Promise<void>;
}

export interface Unlocked<From extends Source = Source> {
  source: From;
  file: FileKey;
  layout: Layout;
}

/** Small chunks are fetched many at a time. */
const READ_BYTES = 256 * 1024;

/** Opens a path or bytes in memory. In version 2 the last chunk is authenticated first, and with it the size. */
export async function openEncrypted(
  from: string | Uint8Array | Source,
  masterKeys: readonly Uint8Array[],
): Promise<EncryptedFile> {
  let source = from;
  if (typeof source === "string") source = await fileSource(source);
  else if (source instanceof Uint8Array) source = memorySource(source);
  try {
    return toEncryptedFile(await unlock(source, masterKeys));
  } catch (error) {
    await source.close();
    throw error;
  }
}

export function toEncryptedFile(unlocked: Unlocked): EncryptedFile {
  return {
    size: unlocked.layout.size,
    version: unlocked.file.version,
    etag: `"${sha256(unlocked.file.header).slice(0, 32)}-${unlocked.layout.size}"`,
    read: (range) => collect(readRange(unlocked, range)),
    stream: (range) => readRange(unlocked, range),
    close: () => unlocked.source.close(),
  };
}

export async function unlock<From extends Source>(
  source: From,
  masterKeys: readonly Uint8Array[],
): Promise<Unlocked<From>> {
  const file = openFileKey(await storedHeader(source), masterKeys);
  try {
    const unlocked = { source, file, layout: await storedLayout(source, file, file.header.length) };
    if (file.version === 2) {
      const last = chunkAt(unlocked.layout, unlocked.layout.count - 1);
      const record = await source.read(Buffer.allocUnsafe(last.length + RECORD_OVERHEAD), last.position);
      await runInSlices(openRecord(file, last, record));
    }
    return unlocked;
  } catch (error) {
    const extended =
      file.version === 2 && hasCode(error, "FILE_DAMAGED") && (await endsEarlier(source, file));
    throw extended ? damaged("extended") : error;
  }
}

/** Whether the real last chunk is shortly before the end of the file, which means that data was appended. */
async function endsEarlier(source: Source, file: FileKey): Promise<boolean> {
  const [start, stride] = [PREAMBLE_BYTES + file.header.length, file.chunkSize + RECORD_OVERHEAD];
  const count = Math.ceil((source.size - start) / stride);
  const buffer = Buffer.allocUnsafe(Math.min(stride, source.size));
  for (let index = Math.max(0, count - 4); index < count; index++) {
    const record = await source.read(buffer, start + index * stride);
    try {
      const end = LENGTH_BYTES + declaredLength(file, record, index);
      if (end > record.length) continue;
      await runInSlices(openChunk(file, { index, last: true }, record.subarray(LENGTH_BYTES, end)));
      return true;
    } catch (error) {
      if (!hasCode(error, "FILE_DAMAGED")) throw error;
    }
  }
  return false;
}

/** `record` is the bytes read from the position that the layout gives for this chunk. */
export function* openRecord(file: FileKey, chunk: Chunk, record: Buffer, step?: number): Steps<Buffer[]> {
  const end = LENGTH_BYTES + declaredLength(file, record, chunk.index);
  if (end > record.length && chunk.last) throw damaged("cut", chunk.index);
  if (end !== chunk.length + RECORD_OVERHEAD) throw damaged("length", chunk.index);
  if (end > record.length) throw damaged("cut", chunk.index);
  return yield* openChunk(file, chunk, record.subarray(LENGTH_BYTES), step);
}

export async function* readRange(unlocked: Unlocked, range: Range = {}): AsyncGenerator<Buffer, void> {
  const { file, layout } = unlocked;
  const [from, to] = bounds(range, layout.size);
  // Includes empty chunks at either end, so that reading the whole file authenticates every chunk.
  const first = from === 0 ? 0 : indexAt(layout, from);
  const last = to === layout.size ? layout.count - 1 : indexAt(layout, to - 1);
  for await (const [chunk, record] of records(unlocked, first, last)) {
    let { offset } = chunk;
    for (const piece of await runInSlices(openRecord(file, chunk, record))) {
      const wanted = piece.subarray(Math.max(0, from - offset), Math.max(0, to - offset));
      offset += piece.length;
      if (wanted.length > 0) yield wanted;
    }
  }
}

/** Each record is valid until the next is asked for. */
async function* records(
  { source, layout }: Unlocked,
  first: number,
  last: number,
): AsyncGenerator<[Chunk, Buffer], void> {
  if (last < first) return;
  const final = chunkAt(layout, last);
  const end = final.position + final.length + RECORD_OVERHEAD;
  const buffer = new ReadBuffer();
  let ahead: Buffer = Buffer.alloc(0);
  for (let index = first; index <= last; index++) {
    const chunk = chunkAt(layout, index);
    const length = chunk.length + RECORD_OVERHEAD;
    if (ahead.length < length) {
      const wanted = Math.min(Math.max(length, READ_BYTES), end - chunk.position);
      ahead = await source.read(buffer.at(chunk.position, wanted), chunk.position);
    }
    yield [chunk, ahead.subarray(0, length)];
    ahead = ahead.subarray(length);
  }
}
