import { setImmediate } from "node:timers/promises";
import { expect, test } from "vitest";
import { sharingSyncs } from "../../src/files/store/shared-syncs.ts";
import { systemDisk } from "../../src/platform/disk.ts";

test("callers share a directory's sync, but never one that began before they asked", async () => {
  const finishers: (() => void)[] = [];
  const disk = sharingSyncs({
    ...systemDisk,
    syncDirectory: () => new Promise((done) => finishers.push(done)),
  });
  const synced: string[] = [];
  const ask = (name: string) => disk.syncDirectory("store").then(() => synced.push(name));
  const first = ask("first");
  await setImmediate();
  const later = [ask("second"), ask("third")];
  finishers[0]();
  await first;
  await setImmediate();
  expect(synced).toEqual(["first"]);
  finishers[1]();
  await Promise.all(later);
  expect([synced, finishers.length]).toEqual([["first", "second", "third"], 2]);
});
