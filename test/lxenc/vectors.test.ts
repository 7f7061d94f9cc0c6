import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { sealChunk } from "../../src/lxenc/chunk.ts";
import { encodeHeader, frameHeader, parseHeader } from "../../src/lxenc/header.ts";
import { chunkAt } from "../../src/lxenc/layout.ts";
import { openEncrypted, unlock } from "../../src/lxenc/reader.ts";
import { memorySource } from "../../src/lxenc/source.ts";
import { collect, decrypt } from "../../src/lxenc/stream.ts";
import { runInSlices } from "../../src/lxenc/time-slice.ts";
import { sha256 } from "../../src/platform/hash.ts";
import { hasVectors, vectorJson, vectorPath } from "../support/requirements.ts";

const DAMAGE = {
  "flipped-bit": "altered",
  "swapped-chunks": "reordered",
  "cut-mid-chunk": "cut",
  "cut-in-header": "cut",
  "last-chunk-dropped": "cut",
  "no-chunks": "cut",
  "oversized-length": "length",
  "chunk-appended": "extended",
};

const readers = {
  "as a stream": (path, keys) => collect(decrypt(readFileSync(path), keys)),
  "by position": async (path, keys) => {
    const file = await openEncrypted(path, keys);
    return file.read().finally(file.close);
  },
};

const present = hasVectors();

describe.runIf(present).each(Object.entries(readers))(
  "files written by other implementations, read %s",
  (_, read) => {
    test.each(present ? vectorJson("files", "manifest.json") : [])("$file is $expect", async (vector) => {
      const reading = read(vectorPath("files", vector.file), [Buffer.from(vector.key, "base64url")]);
      if (vector.expect === "ok") {
        const plaintext = await reading;
        expect([plaintext.length, sha256(plaintext)]).toEqual([vector.size, vector.sha256]);
      } else if (vector.expect === "wrong-key") {
        await expect(reading).rejects.toMatchObject({ code: "WRONG_KEY" });
      } else {
        const damage = DAMAGE[vector.file.slice(3, -4)] ?? expect.any(String);
        await expect(reading).rejects.toMatchObject({ code: "FILE_DAMAGED", details: { damage } });
      }
    });
  },
);

const whole = present ? vectorJson("files", "manifest.json").filter((vector) => vector.expect === "ok") : [];

test.runIf(present).each(whole)(
  "given the same random values, $file is written byte for byte",
  async (vector) => {
    const [stored, keys] = [
      readFileSync(vectorPath("files", vector.file)),
      [Buffer.from(vector.key, "base64url")],
    ];
    const { file, layout } = await unlock(memorySource(stored), keys);
    const plaintext = await collect(decrypt(stored, keys));
    const written = [frameHeader(encodeHeader(parseHeader(Buffer.from(file.header))))];
    for (let index = 0; index < layout.count; index++) {
      const chunk = chunkAt(layout, index);
      written.push(
        ...(await runInSlices(
          sealChunk(file, chunk, plaintext.subarray(chunk.offset).subarray(0, chunk.length)),
        )),
      );
    }
    expect(Buffer.concat(written).equals(stored)).toBe(true);
  },
);
