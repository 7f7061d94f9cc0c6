/** The format over buffers, Node streams and web streams. */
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
  // Were the input destroyed first, its "aborted" would hide the error that says what is wrong.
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

export async function encrypt(plaintext: Bytes, keys: MasterKeys, options?: FormatOptions): Promise<Buffer> {
  return format.collect(encrypting(keys, options)(plaintext));
}

export async function decrypt(encrypted: Bytes, keys: MasterKeys): Promise<Buffer> {
  return format.collect(decrypting(keys)(encrypted));
}

/** For `pipeline`. */
export function encryptStream(keys: MasterKeys, options?: FormatOptions): Duplex {
  return nodeTransform(encrypting(keys, options));
}

/** Passes on no byte before its chunk is authenticated. The file is whole only if the stream ends well. */
export function decryptStream(keys: MasterKeys): Duplex {
  return nodeTransform(decrypting(keys));
}

/** For `pipeThrough`. */
export function encryptWebStream(keys: MasterKeys, options?: FormatOptions): WebTransform {
  return webTransform(encrypting(keys, options));
}

export function decryptWebStream(keys: MasterKeys): WebTransform {
  return webTransform(decrypting(keys));
}

/** Opens a path, or bytes in memory, for reading by range. */
export async function openFile(from: string | Uint8Array, keys: MasterKeys): Promise<EncryptedFile> {
  return openEncrypted(from, toRing(keys));
}
