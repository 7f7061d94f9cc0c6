/** Files large enough for worker threads, which exist only in the built package. */
import { appendFileSync, readFileSync, truncateSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { decrypt, encrypt } from "../../src/files/index.ts";
import { COMMAND, leasehold } from "../support/child.ts";
import { failure, fileWith, flipped, KEY, MIB, namesIn, newStore, sample } from "./samples.ts";

const built: typeof import("../../src/files/index.ts") = await import(
  join(dirname(COMMAND), "../files/index.js")
);
const LARGE = sample(97 * MIB + 5);
const env = { LEASEHOLD_MASTER_KEY: KEY };

function countWorkers(): { started: number } {
  const count = { started: 0 };
  const note = () => count.started++;
  process.on("worker", note);
  onTestFinished(() => void process.off("worker", note));
  return count;
}

test.each([{}, { version: 1, chunkSize: 50_001 }] as const)(
  "threads write what one thread reads (%j)",
  async (format) => {
    const [path, workers] = [fileWith(LARGE), countWorkers()];
    await built.encryptFile(path, `${path}.enc`, KEY, format);
    expect((await decrypt(readFileSync(`${path}.enc`), KEY)).equals(LARGE)).toBe(true);
    expect(await built.decryptFile(`${path}.enc`, path, KEY)).toBe(LARGE.length);
    expect(readFileSync(path).equals(LARGE)).toBe(true);
    expect(workers.started).toBeGreaterThanOrEqual(2);
  },
);

test("a small file starts no thread", async () => {
  const [path, workers] = [fileWith(sample(3 * MIB)), countWorkers()];
  await built.encryptFile(path, path, KEY);
  await built.decryptFile(path, path, KEY);
  expect([readFileSync(path).equals(sample(3 * MIB)), workers.started]).toEqual([true, 0]);
});

test("without the worker's file, one thread does the work", async () => {
  const [store, workers] = [await newStore({ chunkSize: undefined }), countWorkers()];
  await store.putFile("a", fileWith(LARGE));
  expect([(await store.read("a", { last: 9 })).equals(LARGE.subarray(-9)), workers.started]).toEqual([
    true,
    0,
  ]);
});

test("a pipe gets the chunks in order, and stops just before a damaged one", async () => {
  const { bytes } = await leasehold(["files", "encrypt", fileWith(LARGE)], { env });
  const run = await leasehold(["files", "decrypt", fileWith(flipped(bytes, 90.5 * MIB))], { env });
  expect([run.status, run.stderr]).toEqual([1, expect.stringMatching(/altered \(chunk 90\)/)]);
  expect(run.bytes.equals(LARGE.subarray(0, 90 * MIB))).toBe(true);
});

test.runIf(process.platform === "linux")("a worker reports a full device as such", async () => {
  const decrypting = built.decryptFile(fileWith(await encrypt(LARGE, KEY)), "/dev/full", KEY);
  await expect(decrypting).rejects.toMatchObject({
    code: "DISK_FULL",
    message: expect.stringMatching(/dev.full/),
  });
});

test("damage that a worker finds leaves no output", async () => {
  const path = fileWith(flipped(await encrypt(LARGE, KEY), 60.5 * MIB));
  const damage = failure("FILE_DAMAGED", { damage: "altered", chunk: 60 });
  await expect(built.decryptFile(path, `${path}.out`, KEY)).rejects.toMatchObject(damage);
  const store = await built.openStore({ root: dirname(path), keys: KEY });
  expect((await store.verify()).problems).toMatchObject([failure("FILE_DAMAGED")]);
  expect(namesIn(dirname(path))).toEqual(["file"]);
});

test.each([
  ["aborted", "CANCELLED", (_: string, controller: AbortController) => controller.abort()],
  ["cut", "FILE_CHANGED", (path: string) => truncateSync(path, MIB)],
  ["added to", "FILE_CHANGED", (path: string) => appendFileSync(path, "more")],
])("a file that is %s meanwhile leaves no output", async (_, code, meddle) => {
  const [path, controller] = [fileWith(LARGE), new AbortController()];
  const options = { signal: controller.signal, onProgress: () => meddle(path, controller) };
  await expect(built.encryptFile(path, `${path}.enc`, KEY, options)).rejects.toMatchObject(failure(code));
  expect(namesIn(dirname(path))).toEqual(["file"]);
});
