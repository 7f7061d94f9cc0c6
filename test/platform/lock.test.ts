import { chmodSync, readdirSync, rmSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { systemDisk } from "../../src/platform/disk.ts";
import { acquireLock, countHolders, tryLock, withLock } from "../../src/platform/lock.ts";
import { killAfterTest } from "../support/background.ts";
import { Child } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";

test("shared locks can be held together, and block an exclusive lock", async () => {
  const path = join(temporaryDirectory(), "lock");
  const holders = [await tryLock(path, "shared"), await tryLock(path, "shared")];
  expect(await countHolders(path)).toBe(2);
  await expect(acquireLock(systemDisk, path, "exclusive", 0)).rejects.toMatchObject({ code: "BUSY" });
  for (const holder of holders) await holder.release();
  const exclusive = await tryLock(path, "exclusive");
  expect(await tryLock(path, "shared")).toBeUndefined();
  await exclusive.release();
});

test("contenders hold the lock one at a time, even if its path is too long for a socket", async () => {
  const path = join(temporaryDirectory(), "deep".repeat(40), "lock");
  let [inside, most] = [0, 0];
  const contender = () =>
    withLock(systemDisk, path, 60_000, async () => {
      most = Math.max(most, ++inside);
      await new Promise(setImmediate);
      inside--;
    });
  await Promise.all(Array.from({ length: 12 }, contender));
  expect(most).toBe(1);
});

test("the lock is free after its holder is killed", async () => {
  const path = join(temporaryDirectory(), "lock");
  const hold = `const { tryLock } = await import("./dist/platform/lock.js");
    if (await tryLock(process.argv[1], "exclusive")) console.log("held");
    setInterval(() => {}, 1000);`;
  const holder = killAfterTest(new Child(process.execPath, ["--input-type=module", "-e", hold, path]));
  await holder.waitForOutput(/held/);
  expect(await tryLock(path, "exclusive")).toBeUndefined();
  await holder.stop("SIGKILL");
  const lock = await tryLock(path, "exclusive");
  expect(lock).toBeDefined();
  await lock.release();
});

test.runIf(process.platform === "linux")(
  "a lock in a shared directory changes no other file's mode",
  async () => {
    const [path, other] = [temporaryDirectory(), join(temporaryDirectory(), "private")];
    chmodSync(path, 0o770);
    writeFileSync(other, "", { mode: 0o600 });
    // The socket exists when `tryLock` first yields, and gets its mode afterwards.
    const locking = tryLock(path, "exclusive");
    const socket = join(path, readdirSync(path)[0]);
    rmSync(socket);
    symlinkSync(other, socket);
    expect([await locking, statSync(other).mode & 0o777]).toEqual([undefined, 0o600]);
  },
);
