import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { PassThrough } from "node:stream";
import { describe, expect, test } from "vitest";
import { until } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { failure, fileWith, KEY, NEW_KEY, namesIn, newStore, sample } from "./samples.ts";

async function listed(names: AsyncIterable<string>): Promise<string[]> {
  const all: string[] = [];
  for await (const name of names) all.push(name);
  return all.sort();
}

test("what is put can be read, listed, measured and removed", async () => {
  const store = await newStore();
  const long = "é".repeat(127);
  expect(await store.put("videos/a b.mp4", sample(1000))).toBe(1000);
  await store.putFile(long, fileWith(""));
  expect(await listed(store.list())).toEqual(["videos/a b.mp4", long]);
  expect(await listed(store.list("videos"))).toEqual(["videos/a b.mp4"]);
  expect(await store.read("videos/a b.mp4", { start: 60, end: 130 })).toEqual(sample(1000).subarray(60, 131));
  expect(await store.stat("videos/a b.mp4")).toMatchObject({ size: 1000, version: 2 });
  expect(await store.isEncrypted(long)).toBe(true);
  await store.remove(long);
  await expect(store.read(long)).rejects.toMatchObject(failure("FILE_NOT_FOUND"));
  await expect(store.remove("videos")).rejects.toMatchObject(failure("NOT_A_FILE"));
  await expect(store.put("videos", sample(1))).rejects.toMatchObject(failure("NOT_A_FILE"));
  expect(namesIn(store.root)).toEqual(["videos", "videos/a b.mp4"]);
});

test("a file in plaintext is never returned as decrypted content", async () => {
  const store = await newStore();
  fileWith("plain", "a", store.root);
  expect(await store.isEncrypted("a")).toBe(false);
  await expect(store.read("a")).rejects.toMatchObject(failure("NOT_ENCRYPTED"));
});

test("a version 1 index is not used for the file that replaced it", async () => {
  const store = await newStore({ version: 1 });
  for (const size of [200, 500, 100]) {
    await store.put("a", sample(size));
    expect(await store.read("a", { last: 10 })).toEqual(sample(size).subarray(-10));
  }
});

describe("a write that is under way", () => {
  async function begin() {
    const [store, input, controller] = [await newStore(), new PassThrough(), new AbortController()];
    await store.put("a", Buffer.from("old"));
    const writing = store.put("a", input, { signal: controller.signal });
    input.write("secret ".repeat(100));
    const written = (name: string) => name !== "a" && readFileSync(join(store.root, name)).length > 800;
    const temporary = await until("a temporary file", () => namesIn(store.root).find(written));
    return { store, input, controller, writing, temporary: join(store.root, temporary) };
  }

  test("is hidden, and has put no plaintext on the disk", async () => {
    const { store, input, writing, temporary } = await begin();
    expect(readFileSync(temporary).includes("secret")).toBe(false);
    expect(await listed(store.list())).toEqual(["a"]);
    input.end();
    expect(await writing).toBe(700);
  });

  test.each(["fails", "is aborted"])("leaves only the old file when its source %s", async (how) => {
    const { store, input, controller, writing } = await begin();
    if (how === "fails") input.destroy(new Error("upload lost"));
    else controller.abort();
    await expect(writing).rejects.toThrow(how === "fails" ? "upload lost" : "Interrupted");
    expect(namesIn(store.root)).toEqual(["a"]);
    expect(String(await store.read("a"))).toBe("old");
  });
});

test.each([
  "../secret",
  "a/../../secret",
  "..\\secret",
  "ABSOLUTE",
  "door/secret",
  "door/new/file",
  "link",
  "dangling",
])("the name %s does not leave the root", async (given) => {
  const outside = temporaryDirectory();
  const secret = fileWith("untouched", "secret", outside);
  mkdirSync(join(outside, "root"));
  const store = await newStore({ root: join(outside, "root") });
  symlinkSync(outside, join(store.root, "door"));
  symlinkSync(secret, join(store.root, "link"));
  symlinkSync(join(outside, "absent"), join(store.root, "dangling"));
  const name = given === "ABSOLUTE" ? secret : given;
  const attempts = [
    () => store.put(name, sample(1)),
    () => store.read(name),
    () => store.stat(name),
    () => store.isEncrypted(name),
    () => store.remove(name),
    () => listed(store.list(name)),
    () => store.repair({ prefix: name }),
  ];
  for (const attempt of attempts) await expect(attempt()).rejects.toMatchObject(failure("NAME_OUTSIDE_ROOT"));
  expect(readFileSync(secret, "utf8")).toBe("untouched");
});

test.each(["", ".", "a/", "a\0b", "x".repeat(256), ".leasehold-lock/a"])(
  "the name %j is refused",
  async (name) => {
    await expect((await newStore()).put(name, sample(1))).rejects.toMatchObject(failure("NAME_INVALID"));
  },
);

test("an open store reads and writes under a key that was added since", async () => {
  const keyFile = fileWith(KEY);
  const running = await newStore({ keys: undefined, keyFile });
  await running.put("a", sample(100));
  writeFileSync(keyFile, `${NEW_KEY}\n${KEY}\n`);
  await (await newStore({ root: running.root, keys: undefined, keyFile })).rotate();
  expect(await running.read("a")).toEqual(sample(100));
  await running.put("b", sample(5));
  expect(await (await newStore({ root: running.root, keys: NEW_KEY })).read("b")).toEqual(sample(5));
});

test.each([`${NEW_KEY}\n${KEY}`, NEW_KEY])(
  "a write that spans a rotation is stored under the new key (%#)",
  async (ring) => {
    const keyFile = fileWith(KEY);
    const store = await newStore({ keys: undefined, keyFile });
    async function* upload() {
      yield sample(100);
      writeFileSync(keyFile, ring);
      await store.rotate();
      yield sample(100, 1);
    }
    await store.put("a", upload());
    const after = await newStore({ root: store.root, keys: NEW_KEY });
    expect(await after.read("a")).toEqual(Buffer.concat([sample(100), sample(100, 1)]));
    expect(namesIn(store.root)).toEqual(["a"]);
  },
);

test("a stored file is not copied over the key file", async () => {
  const keyFile = fileWith(KEY);
  const store = await newStore({ keys: undefined, keyFile });
  await store.put("a", sample(5));
  await expect(store.copyTo("a", keyFile)).rejects.toMatchObject(failure("FILE_EXISTS"));
  expect(readFileSync(keyFile, "utf8")).toBe(KEY);
});

test("a caller may wipe its key once the store is open", async () => {
  const key = Buffer.from(KEY, "base64url");
  const store = await newStore({ keys: key });
  key.fill(0);
  await store.put("a", sample(5));
  expect(await (await newStore({ root: store.root })).read("a")).toEqual(sample(5));
});
