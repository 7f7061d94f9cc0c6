import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { encrypt } from "../../src/files/index.ts";
import { rewriteBeside } from "../../src/files/temporary.ts";
import { systemDisk } from "../../src/platform/disk.ts";
import { failure, fileWith, flipped, KEY, NEW_KEY, namesIn, newStore, sample } from "./samples.ts";

/** Runs `interfere` at the last moment: when a replacement has passed its checks, and is about to be renamed. */
function justBeforeRename(interfere: () => Promise<unknown>): void {
  const { rename } = systemDisk;
  const spy = vi.spyOn(systemDisk, "rename").mockImplementationOnce(async (from, to) => {
    await interfere();
    return rename(from, to);
  });
  onTestFinished(() => spy.mockRestore());
}

describe("repair", () => {
  test("encrypts plaintext in place, and keeps its mode, owner and time", async () => {
    const store = await newStore();
    const path = fileWith(sample(500), "a", store.root);
    if (process.getuid?.() === 0) fs.chownSync(path, 1234, 5678);
    fs.chmodSync(path, 0o640);
    fs.utimesSync(path, 1e9, 1e9 + 0.5);
    const { mode, uid, gid, mtimeMs } = fs.statSync(path);
    const outside = fileWith("elsewhere");
    fs.symlinkSync(outside, join(store.root, "link"));
    fileWith("", "empty", store.root);
    await store.put("done", sample(1));

    expect(await store.repair()).toEqual({ repaired: 2, unchanged: 1, skipped: 1, problems: [] });
    expect(fs.statSync(path)).toMatchObject({ mode, uid, gid, mtimeMs });
    expect(await store.read("a")).toEqual(sample(500));
    expect(fs.readFileSync(outside, "utf8")).toBe("elsewhere");
    expect(namesIn(store.root)).toEqual(["a", "done", "empty", "link"]);
  });

  test("changes nothing in a dry run, nor outside its prefix", async () => {
    const store = await newStore();
    fs.mkdirSync(join(store.root, "in"));
    for (const name of ["in/a", "inner"]) fileWith("plain", name, store.root);
    expect(await store.repair({ dryRun: true })).toMatchObject({ repaired: 2 });
    expect(await store.repair({ prefix: "in" })).toMatchObject({ repaired: 1 });
    expect([await store.isEncrypted("in/a"), await store.isEncrypted("inner")]).toEqual([true, false]);
  });

  test("reports and leaves an encrypted file whose magic is damaged", async () => {
    const store = await newStore();
    const sealed = await encrypt(sample(100), KEY);
    const contents = [flipped(sealed, 2), Buffer.concat([Buffer.from("LXENC01\r"), sealed.subarray(7)])];
    const paths = contents.map((content, index) => fileWith(content, `${index}`, store.root));
    const { problems } = await store.repair();
    expect(problems).toMatchObject([failure("FILE_DAMAGED"), failure("FILE_DAMAGED")]);
    expect(paths.map((path) => fs.readFileSync(path))).toEqual(contents);
  });

  test("leaves a file that changes meanwhile", async () => {
    const store = await newStore();
    const path = fileWith("log", "a", store.root);
    const report = await store.repair({ onProgress: () => fs.writeFileSync(path, "log, and more") });
    expect(report).toMatchObject({ repaired: 0, problems: [{ name: "a", code: "FILE_CHANGED" }] });
    expect([fs.readFileSync(path, "utf8"), namesIn(store.root)]).toEqual(["log, and more", ["a"]]);
  });

  test.runIf(process.platform === "linux")("leaves a file whose writer has only paused", async () => {
    const store = await newStore();
    const path = join(store.root, "upload");
    const writer = fs.openSync(path, "w");
    const reader = fs.openSync(fileWith("watched", "video", store.root), "r");
    fs.writeSync(writer, "first half, ");
    const report = await store.repair();
    fs.writeSync(writer, "second half");
    for (const descriptor of [writer, reader]) fs.closeSync(descriptor);
    expect(report).toMatchObject({ repaired: 1, problems: [{ name: "upload", code: "FILE_CHANGED" }] });
    await store.repair();
    expect(String(await store.read("upload"))).toBe("first half, second half");
  });

  test("leaves the plaintext when its key is retired meanwhile", async () => {
    const keyFile = fileWith(KEY);
    const store = await newStore({ keys: undefined, keyFile });
    const path = fileWith("the only copy", "a", store.root);
    const retire = (): void => {
      fs.writeFileSync(keyFile, NEW_KEY);
      vi.spyOn(performance, "now").mockReturnValue(performance.now() + 2000);
    };
    const report = await store.repair({ onProgress: retire }).finally(vi.restoreAllMocks);
    expect(report).toMatchObject({ repaired: 0, problems: [failure("WRONG_KEY")] });
    expect(fs.readFileSync(path, "utf8")).toBe("the only copy");
  });

  test("does not encrypt the key file under its own key", async () => {
    const keyFile = fileWith(KEY);
    const store = await newStore({ root: join(keyFile, ".."), keys: undefined, keyFile });
    expect(await store.repair()).toMatchObject({ repaired: 0, skipped: 1 });
    await expect(store.put("file", sample(1))).rejects.toMatchObject(failure("NAME_INVALID"));
    expect(fs.readFileSync(keyFile, "utf8")).toBe(KEY);
  });

  test.runIf(process.platform === "linux")("reports a file whose name is not UTF-8", async () => {
    const store = await newStore();
    const path = Buffer.from(`${store.root}/caf\xe9`, "latin1");
    fs.writeFileSync(path, "plain");
    expect((await store.repair()).problems).toMatchObject([failure("NAME_INVALID")]);
    fs.rmSync(path);
  });

  test("removes what a crashed write left, once it is an hour old", async () => {
    const store = await newStore();
    fileWith("partial", `.leasehold-${"0".repeat(24)}.tmp`, store.root);
    await store.repair();
    expect(namesIn(store.root)).toHaveLength(1);
    vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 3_700_000 });
    await store.repair().finally(vi.useRealTimers);
    expect(namesIn(store.root)).toEqual([]);
  });
});

describe("rotate", () => {
  async function underOldKey(count: number, size = 300) {
    const old = await newStore({ version: 1, chunkSize: 1024 });
    for (let index = 0; index < count; index++) await old.put(`${index}`, sample(size, index));
    return newStore({ root: old.root, keys: [NEW_KEY, KEY] });
  }

  test("moves every file to version 2 and the first key, and skips what it cannot open", async () => {
    const store = await underOldKey(3);
    const broken = flipped(fs.readFileSync(join(store.root, "2")), -1);
    fileWith(broken, "2", store.root);
    fileWith("plain", "plain", store.root);
    expect(await store.rotate()).toMatchObject({ rotated: 2, plaintext: 1, problems: [{ name: "2" }] });
    expect(fs.readFileSync(join(store.root, "2"))).toEqual(broken);
    expect(await (await newStore({ root: store.root, keys: NEW_KEY })).read("1")).toEqual(sample(300, 1));
    expect(await store.stat("1")).toMatchObject({ version: 2 });
  });

  test("resumes where it was stopped", async () => {
    const [store, controller] = [await underOldKey(40), new AbortController()];
    const stopped = store.rotate({ signal: controller.signal, onFile: () => controller.abort() });
    await expect(stopped).rejects.toMatchObject(failure("CANCELLED"));
    expect(namesIn(store.root)).toHaveLength(40);
    const { rotated } = await store.rotate();
    expect(rotated).toBeGreaterThan(0);
    expect(rotated).toBeLessThan(40);
    expect(await store.verify()).toMatchObject({ version2: 40, problems: [] });
  });

  test("readers see whole content throughout", async () => {
    const store = await underOldKey(20, 50_000);
    const early = await store.open("0");
    let rotating = true;
    const rotation = store.rotate().finally(() => {
      rotating = false;
    });
    for (let index = 0; rotating; index = (index + 1) % 20) {
      expect((await store.read(`${index}`)).equals(sample(50_000, index))).toBe(true);
    }
    expect(await rotation).toMatchObject({ rotated: 20 });
    expect((await early.read().finally(early.close)).equals(sample(50_000, 0))).toBe(true);
  });

  test("does not undo a put that takes no lock, as in 0.1.0, and lands at the last moment", async () => {
    const store = await underOldKey(1);
    justBeforeRename(async () => {
      fs.rmSync(rewriteBeside(join(store.root, "0")));
      fileWith(await encrypt(Buffer.from("newer"), NEW_KEY), "0", store.root);
    });
    expect((await store.rotate()).problems).toMatchObject([failure("FILE_CHANGED")]);
    expect(String(await store.read("0"))).toBe("newer");
  });

  test("does not bring back a file that is removed without a lock at the last moment", async () => {
    const store = await underOldKey(1);
    const path = join(store.root, "0");
    justBeforeRename(async () => [rewriteBeside(path), path].map((file) => fs.rmSync(file)));
    await store.rotate();
    expect(namesIn(store.root)).toEqual([]);
  });

  test("refuses a second rotation at the same time", async () => {
    const store = await underOldKey(1);
    justBeforeRename(() => expect(store.repair()).rejects.toMatchObject(failure("BUSY")));
    expect(await store.rotate()).toMatchObject({ rotated: 1 });
  });
});

describe("verify", () => {
  test("counts each version, and reports every file that fails", async () => {
    const store = await newStore();
    await store.put("good", sample(300));
    fileWith(await encrypt(sample(300), KEY, { version: 1 }), "old", store.root);
    fileWith(flipped(await encrypt(sample(300), KEY, { chunkSize: 64 }), -200), "damaged", store.root);
    fileWith(flipped(await encrypt(sample(3), KEY), -1), "damaged-small", store.root);
    fileWith(await encrypt(sample(300), NEW_KEY), "foreign", store.root);
    fileWith("plain", "plain", store.root);
    const { problems, ...counts } = await store.verify();
    expect(counts).toEqual({ version1: 1, version2: 1, skipped: 0 });
    expect(problems.map(({ name, code }) => `${name} ${code}`)).toEqual([
      "damaged FILE_DAMAGED",
      "damaged-small FILE_DAMAGED",
      "foreign WRONG_KEY",
      "plain NOT_ENCRYPTED",
    ]);
  });

  test("a probe leaves nothing behind, unless it is to be kept", async () => {
    const store = await newStore();
    await store.probe({ prefix: "a/b" });
    expect(namesIn(store.root)).toEqual([]);
    expect(await store.isEncrypted(await store.probe({ prefix: "a", keep: true }))).toBe(true);
  });

  test("a probe notices a store that writes plaintext", async () => {
    const store = await newStore();
    store.put = async (name, content) => fileWith(content as Buffer, name, store.root).length;
    store.read = async (name) => fs.readFileSync(join(store.root, name));
    await expect(store.probe()).rejects.toThrow(/on the disk in plaintext/);
  });
});
