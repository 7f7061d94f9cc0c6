import { type FileHandle, readFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { describe, expect, test } from "vitest";
import { encrypt } from "../../src/files/index.ts";
import { toRing } from "../../src/files/master-key.ts";
import { FileStore } from "../../src/files/store/store.ts";
import { StoreKeys } from "../../src/files/store/store-keys.ts";
import { type Disk, systemDisk } from "../../src/platform/disk.ts";
import { silentLog } from "../../src/platform/log.ts";
import { KEEP_ALL, LOSE_ALL, LossyDisk } from "../support/lossy-disk.ts";
import { seededRandom } from "../support/random.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { failure, fileWith, KEY, NEW_KEY, namesIn, newStore, sample } from "./samples.ts";

/** The store reads real files. So each write goes first to a disk that can lose power, then to the real one. */
function mirrored(lossy: LossyDisk): Disk<FileHandle> {
  return {
    ...systemDisk,
    syncDirectory: (path) => lossy.syncDirectory(path),
    rename: (from, to) => lossy.rename(from, to).then(() => systemDisk.rename(from, to)),
    remove: (path) => lossy.remove(path).then(() => systemDisk.remove(path)),
    async open(path, flags, mode) {
      const shadow = await lossy.open(path, flags);
      const file = await systemDisk.open(path, flags, mode);
      const writev = file.writev.bind(file);
      return Object.assign(file, {
        sync: shadow.sync,
        writev: (pieces) => shadow.writeFile(Buffer.concat(pieces)).then(() => writev(pieces)),
      });
    },
  };
}

function storeOn(lossy: LossyDisk, files: Record<string, Buffer>): FileStore {
  const [root, ring] = [temporaryDirectory(), toRing([NEW_KEY, KEY])];
  for (const [name, content] of Object.entries(files)) lossy.put(fileWith(content, name, root), content);
  return new FileStore(
    root,
    new StoreKeys({ load: async () => ring }, ring),
    { chunkSize: 64, log: silentLog },
    mirrored(lossy),
  );
}

async function booted(lossy: LossyDisk) {
  const store = await newStore({ keys: [NEW_KEY, KEY] });
  for (const path of lossy.paths()) fileWith((await lossy.read(path)) as Buffer, basename(path), store.root);
  return store;
}

async function contentOf(store: FileStore, name: string): Promise<Buffer> {
  return (await store.isEncrypted(name)) ? store.read(name) : readFile(join(store.root, name));
}

const [A, B, NEWER] = [sample(200, 1), sample(10, 2), sample(150, 3)];
const encrypted = async () => ({
  a: await encrypt(A, KEY, { chunkSize: 64 }),
  b: await encrypt(B, KEY, { version: 1 }),
});

const CHANGES = {
  put: { initial: encrypted, after: NEWER, run: (store: FileStore) => store.put("a", NEWER) },
  repair: { initial: async () => ({ a: A, b: B }), after: A, run: (store: FileStore) => store.repair() },
  rotate: { initial: encrypted, after: A, run: (store: FileStore) => store.rotate() },
};

describe.each(Object.entries(CHANGES))("%s", (change, { initial, after, run }) => {
  const lucks = { "all that was not synced": LOSE_ALL, nothing: KEEP_ALL, "some of it": seededRandom(7) };

  test.each(Object.entries(lucks))(
    "loses no file to a power cut at any write that loses %s",
    async (_, survivalRate) => {
      let cuts = 0;
      for (let finished = false; !finished; cuts++) {
        const lossy = new LossyDisk();
        const store = storeOn(lossy, await initial());
        lossy.cutPowerAt(cuts);
        await run(store).catch(() => undefined);
        finished = !lossy.powerIsCut;

        const next = await booted(lossy.reboot(survivalRate));
        expect(finished ? [after] : [A, after]).toContainEqual(await contentOf(next, "a"));
        expect(await contentOf(next, "b")).toEqual(B);
        if (!finished) await run(next);
        const current = await newStore({ root: next.root, keys: NEW_KEY });
        expect(await current.read("a")).toEqual(after);
        if (change !== "put") expect(namesIn(next.root)).toEqual(["a", "b"]);
      }
      expect(cuts).toBeGreaterThan(5);
    },
  );

  test("stops at a disk that fills up, with the old files intact and no other", async () => {
    const [lossy, files] = [new LossyDisk(), await initial()];
    const store = storeOn(lossy, files);
    const open = lossy.open.bind(lossy);
    lossy.open = (path, flags) =>
      open(path, flags).finally(() => {
        lossy.fault = "ENOSPC";
      });
    await expect(run(store)).rejects.toMatchObject(failure("DISK_FULL"));
    expect(namesIn(store.root)).toEqual(["a", "b"]);
    expect(await readFile(join(store.root, "a"))).toEqual(files.a);
  });
});
