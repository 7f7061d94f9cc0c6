import fc from "fast-check";
import { expect, test } from "vitest";
import { parseRange } from "../../src/files/http/handler.ts";
import { decrypt, encrypt, LeaseholdError, openFile } from "../../src/files/index.ts";
import { parseMasterKeys } from "../../src/files/master-key.ts";
import { frameHeader } from "../../src/lxenc/header.ts";
import { KEY, sample } from "../files/samples.ts";

const REFUSALS = ["FILE_DAMAGED", "WRONG_KEY", "NOT_ENCRYPTED", "FILE_FORMAT_UNKNOWN"];
const plaintext = sample(100);

/**
 * Returns each reader's result for the bytes: the plaintext, or undefined if it refused them with an expected
 * error.
 */
function outcomes(bytes: Buffer): Promise<(Buffer | undefined)[]> {
  const readers = [decrypt(bytes, KEY), openFile(bytes, KEY).then((file) => file.read())];
  return Promise.all(
    readers.map((reading) => reading.catch((error) => void expect(REFUSALS).toContain(error.code))),
  );
}

const edit = fc.record({
  at: fc.nat(),
  drop: fc.constantFrom(0, 1, 4, 36, 1000),
  insert: fc.oneof(fc.uint8Array({ maxLength: 4 }), fc.constant(Uint8Array.of(255, 255, 255, 255))),
});

test.each([1, 2] as const)(
  "an edited version %i file is refused, or yields only correct plaintext",
  async (version) => {
    const original = await encrypt(plaintext, KEY, { version, chunkSize: 16 });
    await fc.assert(
      fc.asyncProperty(fc.array(edit, { minLength: 1, maxLength: 3 }), async (edits) => {
        const bytes = edits.reduce((before, { at, drop, insert }) => {
          const place = at % (before.length + 1);
          return Buffer.concat([before.subarray(0, place), insert, before.subarray(place + drop)]);
        }, original);
        const [streamed, positioned] = await outcomes(bytes);
        expect(positioned).toEqual(streamed);
        if (streamed && version === 2) expect(bytes).toEqual(original);
        if (streamed) expect(streamed).toEqual(plaintext.subarray(0, streamed.length));
      }),
      { numRuns: 1500 },
    );
  },
);

test("a header with any value in any field is refused", async () => {
  const original = await encrypt(plaintext, KEY);
  const end = 12 + original.readUInt32BE(8);
  const header = JSON.parse(original.toString("utf8", 12, end));
  const field = fc.constantFrom(...Object.keys(header), "__proto__", "extra");
  await fc.assert(
    fc.asyncProperty(
      field,
      fc.oneof(fc.jsonValue(), fc.maxSafeInteger(), fc.nat(2 ** 26)),
      async (name, value) => {
        fc.pre(value !== header[name]);
        const edited = frameHeader(Buffer.from(JSON.stringify({ ...header, [name]: value })));
        expect(await outcomes(Buffer.concat([edited, original.subarray(end)]))).toEqual([
          undefined,
          undefined,
        ]);
      },
    ),
    { numRuns: 500 },
  );
});

test("any text is parsed as keys or refused", () =>
  fc.assert(
    fc.property(
      fc.oneof(fc.string({ unit: "binary" }), fc.base64String({ maxLength: 48, size: "max" })),
      (text) => {
        try {
          for (const key of parseMasterKeys(text, "it")) expect([16, 24, 32]).toContain(key.length);
        } catch (error) {
          expect(error).toBeInstanceOf(LeaseholdError);
        }
      },
    ),
    { numRuns: 1000 },
  ));

test("any Range header gives bytes that the file has, or none", () =>
  fc.assert(
    fc.property(fc.stringMatching(/^bytes=\d{0,30}[-,]\d{0,30}$/), fc.nat(1000), (header, size) => {
      const range = parseRange(header, size);
      if (typeof range !== "object") return true;
      return range.start >= 0 && range.start <= range.end && range.end < size;
    }),
    { numRuns: 1000 },
  ));
