import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import * as files from "../../src/files/index.ts";
import { encodeHeader, parseHeader } from "../../src/lxenc/header.ts";
import { failure, flipped, KEY, NEW_KEY, sample } from "./samples.ts";

/** Sizes and offsets within two bytes of a chunk's edge. */
const nearEdge = (chunkSize: number) =>
  fc
    .tuple(fc.nat(4), fc.integer({ min: -2, max: 2 }))
    .map(([chunks, off]) => Math.max(0, chunks * chunkSize + off));

const shapes = fc.constantFrom(1, 2, 16, 63, 1000, 65_536, 70_000).chain((chunkSize) =>
  fc.record({
    chunkSize: fc.constant(chunkSize),
    version: fc.constantFrom(1 as const, 2 as const),
    size: nearEdge(chunkSize),
    start: nearEdge(chunkSize),
    length: nearEdge(chunkSize),
  }),
);

function* inPieces(bytes: Buffer, step: number) {
  for (let at = 0; at < bytes.length; at += step) yield bytes.subarray(at, at + step);
}

const piecesOf = (bytes: Buffer) => inPieces(bytes, 1 + Math.floor(bytes.length / 7));
const throughNode = (bytes: Buffer, stream) => pipeline(Readable.from(piecesOf(bytes)), stream, buffer);
const throughWeb = (bytes: Buffer, stream) =>
  buffer(ReadableStream.from(piecesOf(bytes)).pipeThrough(stream));

const WAYS = {
  buffers: { seal: files.encrypt, open: files.decrypt },
  "Node streams": {
    seal: (bytes, keys, options) => throughNode(bytes, files.encryptStream(keys, options)),
    open: (bytes, keys) => throughNode(bytes, files.decryptStream(keys)),
  },
  "web streams": {
    seal: (bytes, keys, options) => throughWeb(bytes, files.encryptWebStream(keys, options)),
    open: (bytes, keys) => throughWeb(bytes, files.decryptWebStream(keys)),
  },
};

describe.each(Object.entries(WAYS))("through %s", (_, { seal, open }) => {
  test("whatever is encrypted decrypts to itself", () =>
    fc.assert(
      fc.asyncProperty(shapes, async ({ size, ...format }) => {
        const sealed = await seal(sample(size), KEY, format);
        expect((await open(sealed, [NEW_KEY, KEY])).equals(sample(size))).toBe(true);
        expect((await files.decrypt(sealed, KEY)).equals(sample(size))).toBe(true);
      }),
    ));

  test("a wrong key, damage and plaintext are three errors", async () => {
    const sealed = await seal(sample(300), KEY, { chunkSize: 64 });
    await expect(open(sealed, NEW_KEY)).rejects.toMatchObject(failure("WRONG_KEY"));
    await expect(open(flipped(sealed, -100), KEY)).rejects.toMatchObject(failure("FILE_DAMAGED"));
    await expect(open(sample(300), KEY)).rejects.toMatchObject(failure("NOT_ENCRYPTED"));
  });
});

test("any range is that slice of the plaintext", () =>
  fc.assert(
    fc.asyncProperty(shapes, async ({ size, start, length, ...format }) => {
      const plaintext = sample(size);
      const file = await files.openFile(await files.encrypt(plaintext, KEY, format), KEY);
      expect(file.size).toBe(size);
      const reading = file.read({ start, end: start + length });
      if (start > 0 && start >= size)
        await expect(reading).rejects.toMatchObject(failure("RANGE_NOT_SATISFIABLE"));
      else expect((await reading).equals(plaintext.subarray(start, start + length + 1))).toBe(true);
      const count = 1 + length;
      expect((await file.read({ last: count })).equals(plaintext.subarray(-count))).toBe(true);
    }),
    { numRuns: 300 },
  ));

test("a range needs only its own chunks and the last", async () => {
  const sealed = await files.encrypt(sample(640), KEY, { chunkSize: 64 });
  const file = await files.openFile(flipped(sealed, -100), KEY);
  expect(await file.read({ start: 10, end: 500 })).toEqual(sample(640).subarray(10, 501));
  await expect(file.read({ start: 512, end: 512 })).rejects.toMatchObject(
    failure("FILE_DAMAGED", { chunk: 8 }),
  );
  await expect(files.openFile(flipped(sealed, -1), KEY)).rejects.toMatchObject(failure("FILE_DAMAGED"));
});

test("no byte of a damaged chunk reaches the reader", async () => {
  const chunkSize = 200_000;
  const sealed = await files.encrypt(sample(2 * chunkSize), KEY, { chunkSize });
  let seen = 0;
  const reading = async () => {
    for await (const piece of ReadableStream.from([flipped(sealed, -20)]).pipeThrough(
      files.decryptWebStream(KEY),
    )) {
      seen += piece.length;
    }
  };
  await expect(reading()).rejects.toMatchObject(failure("FILE_DAMAGED", { damage: "altered" }));
  expect(seen).toBeLessThanOrEqual(chunkSize);
});

test("version 2 refuses a file cut at any length, chunk edges included", async () => {
  const sealed = await files.encrypt(sample(48), KEY, { chunkSize: 16 });
  for (let length = 8; length < sealed.length; length++) {
    const cut = failure("FILE_DAMAGED", { damage: "cut" });
    await expect(files.decrypt(sealed.subarray(0, length), KEY)).rejects.toMatchObject(cut);
    await expect(files.openFile(sealed.subarray(0, length), KEY)).rejects.toMatchObject(cut);
  }
});

test.each([40, 48, 0])("bytes after the end of a file of %i are reported as trailing bytes", async (size) => {
  const sealed = await files.encrypt(sample(size), KEY, { chunkSize: 16 });
  for (const extra of [1, 20, 36]) {
    const longer = Buffer.concat([sealed, sample(extra)]);
    const extended = failure("FILE_DAMAGED", { damage: "extended" });
    await expect(files.decrypt(longer, KEY)).rejects.toMatchObject(extended);
    await expect(files.openFile(longer, KEY)).rejects.toMatchObject(extended);
  }
});

test("a header has one encoding, with its keys in order", () =>
  fc.assert(
    fc.asyncProperty(shapes, async (format) => {
      const sealed = await files.encrypt(sample(0), KEY, format);
      const header = sealed.subarray(12, 12 + sealed.readUInt32BE(8));
      expect(encodeHeader(parseHeader(header))).toEqual(header);
      const names = Object.keys(JSON.parse(header.toString()));
      expect(names).toEqual(names.toSorted());
    }),
  ));

test.each(["v1", "v2"])("the frozen %s file still opens", async (version) => {
  const fixture = (name: string) => readFileSync(join(import.meta.dirname, "../fixtures/files", name));
  const plaintext = await files.decrypt(fixture(`${version}.enc`), fixture("test.key").toString());
  expect(plaintext.toString()).toBe("What was stored opens in every later release.\n");
});
