import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { systemDisk } from "../../src/platform/disk.ts";
import { replaceFile, setAside } from "../../src/platform/durable.ts";
import { KEEP_ALL, LOSE_ALL, LossyDisk } from "../support/lossy-disk.ts";
import { seededRandom } from "../support/random.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const PATH = "/data/file";

function diskWithOldFile() {
  const disk = new LossyDisk();
  disk.put(PATH, "old content");
  return disk;
}

test.each([
  ["loses", LOSE_ALL],
  ["keeps", KEEP_ALL],
  ["tears", seededRandom(7)],
])("a power cut that %s what was not synced leaves the old content or the new", async (_, survivalRate) => {
  const seen = new Set();
  for (let nth = 0, done = false; !done; nth++) {
    const disk = diskWithOldFile();
    disk.cutPowerAt(nth);
    done = await replaceFile(disk, PATH, "new content").then(
      () => true,
      () => false,
    );
    const content = String(await disk.reboot(survivalRate).read(PATH));
    if (done) expect(content).toBe("new content");
    seen.add(content);
  }
  expect([...seen].sort()).toEqual(["new content", "old content"]);
});

test("a full disk keeps the old file and leaves no temporary one", async () => {
  const disk = diskWithOldFile();
  const writing = replaceFile(disk, PATH, async (file) => {
    disk.fault = "ENOSPC";
    await file.writeFile("new content");
  });
  await expect(writing).rejects.toMatchObject({ code: "ENOSPC" });
  expect([disk.paths(), String(await disk.read(PATH))]).toEqual([[PATH], "old content"]);
});

test("a rename that is refused for a moment is tried again", async () => {
  const disk = diskWithOldFile();
  const rename = disk.rename.bind(disk);
  let refusals = 3;
  disk.rename = (from, to) =>
    refusals-- > 0 ? Promise.reject(Object.assign(new Error("busy"), { code: "EPERM" })) : rename(from, to);
  await replaceFile(disk, PATH, "new content");
  expect(String(await disk.read(PATH))).toBe("new content");
});

test("a real file is accessible only to its owner, and setting it aside keeps its content", async () => {
  const directory = temporaryDirectory();
  const path = join(directory, "file");
  await replaceFile(systemDisk, path, "content");
  expect(statSync(path).mode & 0o777).toBe(0o600);
  const aside = await setAside(systemDisk, path);
  expect([readdirSync(directory).length, readFileSync(aside, "utf8")]).toEqual([1, "content"]);
  expect(await setAside(systemDisk, path)).toBeUndefined();
});
