/** One record: `u32be length | AES-GCM ciphertext | tag`. */
import { type CipherGCM, createCipheriv, createDecipheriv, type DecipherGCM } from "node:crypto";
import { LeaseholdError } from "../platform/errors.ts";
import { type Damage, damaged } from "./damage.ts";
import type { FileKey } from "./file-key.ts";
import { encodeLength, LENGTH_BYTES, TAG_BYTES } from "./header.ts";
import type { Steps } from "./time-slice.ts";

export const RECORD_OVERHEAD = LENGTH_BYTES + TAG_BYTES;

/**
 * Chunks are processed in pieces of this size, because the cipher allocates its output. Such a piece comes from
 * the allocator's free list, while a whole chunk would need newly mapped pages. A piece also takes only
 * microseconds to process.
 */
export const PIECE_BYTES = 64 * 1024;

const MAX_CHUNKS = 2 ** 32;
const V2_CONTEXT = Buffer.from("lx-annotate:chunk:v2");

/** A chunk's position in its file. The chunk's tag authenticates it. */
export interface ChunkPosition {
  index: number;
  last: boolean;
}

function nonce({ noncePrefix }: FileKey, index: number): Buffer {
  if (index >= MAX_CHUNKS) {
    throw new LeaseholdError("FILE_TOO_LARGE", `A file has at most ${MAX_CHUNKS} chunks.`, {
      remedy: "Use a larger chunk size.",
    });
  }
  return Buffer.concat([noncePrefix, encodeLength(index)]);
}

function context({ version, header }: FileKey, last: boolean): Uint8Array {
  return version === 1 ? header : Buffer.concat([V2_CONTEXT, Uint8Array.of(last ? 1 : 0), header]);
}

function chunkCipher(file: FileKey, { index, last }: ChunkPosition): CipherGCM {
  return createCipheriv("aes-256-gcm", file.key, nonce(file, index)).setAAD(context(file, last));
}

function chunkDecipher(file: FileKey, { index, last }: ChunkPosition): DecipherGCM {
  return createDecipheriv("aes-256-gcm", file.key, nonce(file, index), { authTagLength: TAG_BYTES }).setAAD(
    context(file, last),
  );
}

function finishTag(cipher: CipherGCM): Buffer {
  cipher.final();
  return cipher.getAuthTag();
}

function matchesTag(decipher: DecipherGCM, tag: Uint8Array): boolean {
  decipher.setAuthTag(tag);
  try {
    decipher.final();
    return true;
  } catch {
    return false;
  }
}

function* transform(cipher: CipherGCM | DecipherGCM, input: Uint8Array, step: number): Steps<Buffer[]> {
  const pieces: Buffer[] = [];
  for (let at = 0; at < input.length; at += step) {
    if (at > 0) yield;
    pieces.push(cipher.update(input.subarray(at, at + step)));
  }
  return pieces;
}

/** The whole record, in pieces of `step` bytes. */
export function* sealChunk(
  file: FileKey,
  place: ChunkPosition,
  plaintext: Uint8Array,
  step = PIECE_BYTES,
): Steps<Buffer[]> {
  const cipher = chunkCipher(file, place);
  const pieces = yield* transform(cipher, plaintext, step);
  const record = [encodeLength(plaintext.length + TAG_BYTES), ...pieces, finishTag(cipher)];
  return plaintext.length > PIECE_BYTES ? record : [Buffer.concat(record)];
}

function* tryChunk(
  file: FileKey,
  place: ChunkPosition,
  sealed: Uint8Array,
  step = PIECE_BYTES,
): Steps<Buffer[] | undefined> {
  const decipher = chunkDecipher(file, place);
  const pieces = yield* transform(decipher, sealed.subarray(0, -TAG_BYTES), step);
  return matchesTag(decipher, sealed.subarray(-TAG_BYTES)) ? pieces : undefined;
}

/** The plaintext in pieces, once all of it is authenticated. `sealed` is a record without its length. */
export function* openChunk(
  file: FileKey,
  place: ChunkPosition,
  sealed: Uint8Array,
  step?: number,
): Steps<Buffer[]> {
  const pieces = yield* tryChunk(file, place, sealed, step);
  if (!pieces) throw damaged(yield* diagnose(file, place, sealed), place.index);
  if (file.version === 2 && !place.last && sealed.length !== file.chunkSize + TAG_BYTES) {
    throw damaged("length", place.index);
  }
  return pieces;
}

const DIAGNOSIS_BYTES = 16 * 1024 * 1024;
const DIAGNOSIS_REACH = 32;

/** Finds out how a file was damaged, by testing whether a failed chunk decrypts at a nearby position. */
function* diagnose(file: FileKey, { index, last }: ChunkPosition, sealed: Uint8Array): Steps<Damage> {
  const fits = (index: number, last: boolean): Steps<unknown> => tryChunk(file, { index, last }, sealed);
  const marksLast = file.version === 2;
  if (marksLast && (yield* fits(index, !last))) return last ? "cut" : "extended";
  const reach = Math.min(DIAGNOSIS_REACH, Math.floor(DIAGNOSIS_BYTES / sealed.length));
  for (let other = Math.max(0, index - reach); other <= index + reach; other++) {
    yield;
    if (other === index) continue;
    if ((yield* fits(other, false)) || (marksLast && (yield* fits(other, true)))) return "reordered";
  }
  return "altered";
}

/**
 * Reads the length of a record's ciphertext and tag. An impossible length is refused before any memory is
 * allocated.
 */
export function declaredLength(file: Pick<FileKey, "chunkSize">, record: Buffer, index: number): number {
  if (record.length < LENGTH_BYTES) throw damaged("cut", index);
  const length = record.readUInt32BE();
  if (length < TAG_BYTES || length > file.chunkSize + TAG_BYTES) throw damaged("length", index);
  return length;
}
