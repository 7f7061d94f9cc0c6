/** Encryption and decryption for buffers, Node streams and web streams. */
import { Duplex, PassThrough, Readable } from "node:stream";
import { ReadableStream, type ReadableWritablePair, TransformStream } from "node:stream/web";
import type { Bytes } from "../lxenc/byte-reader.ts";
import type { FormatOptions } from "../lxenc/file-key.ts";
import { type EncryptedFile, openEncrypted } from "../lxenc/reader.ts";
import * as format from "../lxenc/stream.ts";
import { type MasterKeys, toRing } from "./master-key.ts";

type Conversion = (input: Bytes) => AsyncGenerator<Buffer, void>;
type WebTransform = ReadableWritablePair<Uint8Array, Uint8Array>;

function encrypting(keys: MasterKeys, options: FormatOptions | undefined): Conversion {
  const [key] = toRing(keys);
  return (input) => format.encrypt(input, key, options);
}

function decrypting(keys: MasterKeys): Conversion {
  const ring = toRing(keys);
  return (input) => format.decrypt(input, ring);
}

function nodeTransform(convert: Conversion): Duplex {
  const writable = new PassThrough();
  // Do not destroy the input when the conversion fails: its "aborted" error would hide the real one.
  const output = convert(writable.iterator({ destroyOnReturn: false }));
  return Duplex.from({ writable, readable: Readable.from(output, { objectMode: false }) });
}

function webTransform(convert: Conversion): WebTransform {
  const { readable: input, writable } = new TransformStream<Uint8Array, Uint8Array>();
  const reader = input.getReader();
  const output = convert({
    [Symbol.asyncIterator]: () => ({ next: () => reader.read() as Promise<IteratorResult<Uint8Array>> }),
  });
  const cancel = (reason: unknown): Promise<void> => reader.cancel(reason).catch(() => undefined);
  const readable = new ReadableStream<Uint8Array>({
    cancel,
    async pull(controller) {
      const step = await output.next().catch(async (error: unknown) => {
        await cancel(error);
        throw error;
      });
      if (step.done) controller.close();
      else controller.enqueue(step.value);
    },
  });
  return { readable, writable };
}

/**
 * Encrypts bytes in memory.
 *
 * @param plaintext A buffer, or an iterable or stream of buffers.
 * @param keys One master key or a list. The first key encrypts, and any of them can decrypt.
 * @param options The format version and the chunk size.
 * @returns The complete encrypted file.
 * @throws `MASTER_KEY_MISSING` or `MASTER_KEY_INVALID` if `keys` is empty or malformed.
 * @throws `USAGE` if the format is not valid, or the input is not bytes.
 * @example
 * const key = generateMasterKey();
 * const encrypted = await encrypt(Buffer.from("hello"), key);
 * const plaintext = await decrypt(encrypted, key);
 */
export async function encrypt(plaintext: Bytes, keys: MasterKeys, options?: FormatOptions): Promise<Buffer> {
  return format.collect(encrypting(keys, options)(plaintext));
}

/**
 * Decrypts and authenticates a whole file in memory.
 *
 * @param encrypted A buffer, or an iterable or stream of buffers.
 * @param keys One master key or a list. The first key encrypts, and any of them can decrypt.
 * @throws `MASTER_KEY_MISSING` or `MASTER_KEY_INVALID` if `keys` is empty or malformed.
 * @throws `WRONG_KEY`, `NOT_ENCRYPTED`, `FILE_DAMAGED` or `FILE_FORMAT_UNKNOWN` if the input cannot be
 *   decrypted.
 * @throws `USAGE` if the input is not bytes.
 * @example
 * const plaintext = await decrypt(await readFile("notes.enc"), key);
 */
export async function decrypt(encrypted: Bytes, keys: MasterKeys): Promise<Buffer> {
  return format.collect(decrypting(keys)(encrypted));
}

/**
 * Returns a Node stream that encrypts. The stream fails with `USAGE` if the format is not valid.
 *
 * @param keys One master key or a list. The first key encrypts, and any of them can decrypt.
 * @param options The format version and the chunk size.
 * @throws `MASTER_KEY_MISSING` or `MASTER_KEY_INVALID` if `keys` is empty or malformed.
 * @example
 * await pipeline(createReadStream("a.mp4"), encryptStream(key), createWriteStream("a.mp4.enc"));
 */
export function encryptStream(keys: MasterKeys, options?: FormatOptions): Duplex {
  return nodeTransform(encrypting(keys, options));
}

/**
 * Returns a Node stream that decrypts. It emits each chunk only after authenticating it, but the file is
 * known to be complete only when the stream ends without an error. The stream fails with `WRONG_KEY`,
 * `NOT_ENCRYPTED`, `FILE_DAMAGED` or `FILE_FORMAT_UNKNOWN` if the input cannot be decrypted.
 *
 * @param keys One master key or a list. The first key encrypts, and any of them can decrypt.
 * @throws `MASTER_KEY_MISSING` or `MASTER_KEY_INVALID` if `keys` is empty or malformed.
 * @example
 * await pipeline(createReadStream("a.mp4.enc"), decryptStream(key), createWriteStream("a.mp4"));
 */
export function decryptStream(keys: MasterKeys): Duplex {
  return nodeTransform(decrypting(keys));
}

/**
 * The same as {@link encryptStream}, as a web transform for `pipeThrough`.
 *
 * @param keys One master key or a list. The first key encrypts, and any of them can decrypt.
 * @param options The format version and the chunk size.
 * @throws `MASTER_KEY_MISSING` or `MASTER_KEY_INVALID` if `keys` is empty or malformed.
 * @example
 * const encrypted = response.body.pipeThrough(encryptWebStream(key));
 */
export function encryptWebStream(keys: MasterKeys, options?: FormatOptions): WebTransform {
  return webTransform(encrypting(keys, options));
}

/**
 * The same as {@link decryptStream}, as a web transform for `pipeThrough`.
 *
 * @param keys One master key or a list. The first key encrypts, and any of them can decrypt.
 * @throws `MASTER_KEY_MISSING` or `MASTER_KEY_INVALID` if `keys` is empty or malformed.
 */
export function decryptWebStream(keys: MasterKeys): WebTransform {
  return webTransform(decrypting(keys));
}

/**
 * Opens an encrypted file for reading by range. The caller must close it.
 *
 * @param from A path, or the encrypted bytes.
 * @param keys One master key or a list. The first key encrypts, and any of them can decrypt.
 * @throws `MASTER_KEY_MISSING` or `MASTER_KEY_INVALID` if `keys` is empty or malformed.
 * @throws `FILE_NOT_FOUND`, `NOT_A_FILE` or `PERMISSION_DENIED` if the path cannot be opened.
 * @throws `WRONG_KEY`, `NOT_ENCRYPTED`, `FILE_DAMAGED` or `FILE_FORMAT_UNKNOWN` if the file cannot be
 *   decrypted.
 * @example
 * const file = await openFile("a.mp4.enc", key);
 * const head = await file.read({ start: 0, end: 1023 }).finally(file.close);
 */
export async function openFile(from: string | Uint8Array, keys: MasterKeys): Promise<EncryptedFile> {
  return openEncrypted(from, toRing(keys));
}
