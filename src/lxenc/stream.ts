/** Encrypts and decrypts whole files as streams, holding one chunk in memory at a time. */
import { ByteReader, type Bytes } from "./byte-reader.ts";
import { declaredLength, openChunk, sealChunk } from "./chunk.ts";
import { damaged } from "./damage.ts";
import { createFileKey, type FormatOptions, openFileKey } from "./file-key.ts";
import { frameHeader, LENGTH_BYTES, readHeaderBytes } from "./header.ts";
import { runInSlices } from "./time-slice.ts";

export async function* encrypt(
  plaintext: Bytes,
  masterKey: Uint8Array,
  options?: FormatOptions,
): AsyncGenerator<Buffer, void> {
  const file = createFileKey(masterKey, options);
  const input = new ByteReader(plaintext);
  try {
    // Reads from the source before writing the header, so that a source that fails at once produces no output.
    let last = (await input.atEnd()) && file.version === 1;
    yield frameHeader(file.header);
    for (let index = 0; !last; index++) {
      const chunk = await input.take(file.chunkSize);
      last = await input.atEnd();
      yield* await runInSlices(sealChunk(file, { index, last }, chunk));
    }
  } finally {
    await input.close();
  }
}

/**
 * Authenticates each chunk before yielding it. The file is known to be complete only if this ends without an
 * error.
 */
export async function* decrypt(
  encrypted: Bytes,
  masterKeys: readonly Uint8Array[],
): AsyncGenerator<Buffer, void> {
  const input = new ByteReader(encrypted);
  try {
    const file = openFileKey(await readHeaderBytes((length) => input.take(length)), masterKeys);
    let last = (await input.atEnd()) && file.version === 1;
    for (let index = 0; !last; index++) {
      const length = declaredLength(file, await input.take(LENGTH_BYTES), index);
      const sealed = await input.take(length);
      if (sealed.length < length) throw damaged("cut", index);
      last = await input.atEnd();
      yield* await runInSlices(openChunk(file, { index, last }, sealed));
    }
  } finally {
    await input.close();
  }
}

/** Concatenates the pieces without blocking the event loop, as one large `Buffer.concat` would. */
export async function collect(pieces: AsyncIterable<Uint8Array>): Promise<Buffer> {
  const all: Uint8Array[] = [];
  let length = 0;
  for await (const piece of pieces) {
    all.push(piece);
    length += piece.length;
  }
  return new ByteReader(all).take(length);
}
