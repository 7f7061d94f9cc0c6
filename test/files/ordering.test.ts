import * as fs from "node:fs";
import { join } from "node:path";
import { afterEach, describe, expect, test, vi } from "vitest";
import { encrypt, encryptFile, type FileStore } from "../../src/files/index.ts";
import { rewriteBeside } from "../../src/files/temporary.ts";
import { systemDisk } from "../../src/platform/disk.ts";
import { failure, fileWith, KEY, NEW_KEY, namesIn, newStore } from "./samples.ts";

afterEach(() => void vi.restoreAllMocks());

const [OLD, NEWER] = [Buffer.from("old"), Buffer.from("newer")];
const real = { ...systemDisk };
const systemError = (code: string, syscall: string) => Object.assign(new Error(code), { code, syscall });

function signal() {
  let send = (): void => undefined;
  const received = new Promise<void>((resolve) => {
    send = resolve;
  });
  return { send, received };
}

/** A store with a second copy of the code, which shares nothing with this one but the disk. */
async function asAnotherProcess(root: string) {
  vi.resetModules();
  const { openStore } = await import("../../src/files/index.ts");
  const { systemDisk: disk } = await import("../../src/platform/disk.ts");
  return { disk, store: await openStore({ root, keys: [NEW_KEY, KEY] }) };
}

/**
 * Delays the last system call of `change` until a whole pass has either reached its own rename or found the
 * lock taken. The pass's rename is in turn delayed until `change` has been acknowledged.
 */
async function race(
  store: FileStore,
  change: () => Promise<unknown>,
  pass: "rotate" | "repair",
  root = store.root,
) {
  const other = await asAnotherProcess(root);
  const [delayed, proceed] = [signal(), signal()];
  const delay = async (path: string) => {
    if (path !== join(store.root, "a")) return;
    delayed.send();
    await proceed.received;
  };
  vi.spyOn(systemDisk, "rename").mockImplementation((from, to) =>
    delay(to).then(() => real.rename(from, to)),
  );
  vi.spyOn(systemDisk, "remove").mockImplementation((path) => delay(path).then(() => real.remove(path)));
  const changing = change();
  await delayed.received;

  const { rename, tryLock } = other.disk;
  other.disk.rename = async (from, to) => {
    proceed.send();
    await changing;
    await rename(from, to);
  };
  other.disk.tryLock = async (path, mode) => {
    const lock = await (vi.isMockFunction(systemDisk.tryLock) ? systemDisk.tryLock : tryLock)(path, mode);
    if (!lock) proceed.send();
    return lock;
  };
  await other.store[pass]();
  await changing;
}

async function storeFor(pass: "rotate" | "repair") {
  const store = await newStore({ keys: [NEW_KEY, KEY] });
  fs.utimesSync(fileWith(pass === "rotate" ? await encrypt(OLD, KEY) : OLD, "a", store.root), 1, 1);
  return store;
}

describe.each(["rotate", "repair"] as const)("%s in another process", (pass) => {
  test("does not undo a put whose rename is delayed", async () => {
    const store = await storeFor(pass);
    await race(store, () => store.put("a", NEWER), pass);
    expect([String(await store.read("a")), namesIn(store.root)]).toEqual(["newer", ["a"]]);
  });

  test("does not undo a removal that is delayed", async () => {
    const store = await storeFor(pass);
    await race(store, () => store.remove("a"), pass);
    expect(namesIn(store.root)).toEqual([]);
  });

  test("does not undo a file that is encrypted into the store by its path", async () => {
    const store = await storeFor(pass);
    await race(store, () => encryptFile(NEWER, join(store.root, "a"), NEW_KEY), pass);
    expect(String(await store.read("a"))).toBe("newer");
  });
});

test("a store inside another store is ordered against it", async () => {
  const outer = await newStore();
  await outer.put("inner/a", OLD);
  const store = await newStore({ root: join(outer.root, "inner"), keys: [NEW_KEY, KEY] });
  await race(store, () => store.put("a", NEWER), "rotate", outer.root);
  expect(String(await store.read("a"))).toBe("newer");
});

test("a rewrite does not rename another rewrite's unfinished file into place", async () => {
  const store = await storeFor("rotate");
  const temporary = rewriteBeside(join(store.root, "a"));
  vi.spyOn(systemDisk, "tryLock").mockImplementation(async (path, mode) => {
    // The other rewrite removes the file and starts its own. On ext4 that gets the first free inode number.
    if (fs.existsSync(temporary)) {
      fs.rmSync(temporary);
      fs.writeFileSync(temporary, "");
    }
    return real.tryLock(path, mode);
  });
  expect(await store.rotate()).toMatchObject({ problems: [{ name: "a", code: "FILE_CHANGED" }] });
  expect(await store.read("a")).toEqual(OLD);
});

test("changes are ordered on a file system that cannot hold a socket", async () => {
  const store = await storeFor("rotate");
  vi.spyOn(systemDisk, "tryLock").mockImplementation(async (path, mode) => {
    if (path.startsWith(store.root)) throw systemError("EPERM", "listen");
    return real.tryLock(path, mode);
  });
  await race(store, () => store.put("a", NEWER), "rotate");
  expect([String(await store.read("a")), namesIn(store.root)]).toEqual(["newer", ["a"]]);
});

test("of two removals of one file, one succeeds", async () => {
  const store = await storeFor("rotate");
  const results = await Promise.allSettled([store.remove("a"), store.remove("a")]);
  expect(results.filter(({ status }) => status === "rejected")).toMatchObject([
    { reason: failure("FILE_NOT_FOUND") },
  ]);
});

test("a file can be removed from a disk that has no room for a lock", async () => {
  const store = await storeFor("rotate");
  vi.spyOn(systemDisk, "tryLock").mockRejectedValue(systemError("ENOSPC", "mkdir"));
  await store.remove("a");
  expect(namesIn(store.root)).toEqual([]);
});

test("a put that waits for the lock can be cancelled", async () => {
  const [store, controller] = [await storeFor("rotate"), new AbortController()];
  vi.spyOn(systemDisk, "tryLock").mockImplementation(async () => void controller.abort());
  await expect(store.put("a", NEWER, controller)).rejects.toMatchObject(failure("CANCELLED"));
  expect([String(await store.read("a")), namesIn(store.root)]).toEqual(["old", ["a"]]);
});

test("a put whose rename is delayed past a whole change of key stays readable", async () => {
  const keyFile = fileWith(KEY);
  const store = await newStore({ keys: undefined, keyFile });
  vi.spyOn(systemDisk, "rename").mockImplementationOnce(async (from, to) => {
    fs.writeFileSync(keyFile, `${NEW_KEY}\n${KEY}`);
    expect(await store.rotate()).toMatchObject({ rotated: 0, problems: [] });
    fs.writeFileSync(keyFile, NEW_KEY);
    await real.rename(from, to);
  });
  await store.put("a", NEWER);
  expect(await (await newStore({ root: store.root, keys: NEW_KEY })).read("a")).toEqual(NEWER);
});

test("a put syncs the directories above it, which their maker may not have synced yet", async () => {
  const store = await newStore();
  fs.mkdirSync(join(store.root, "x/y"), { recursive: true });
  const sync = vi.spyOn(systemDisk, "syncDirectory");
  await store.put("x/y/a", NEWER);
  expect(sync.mock.calls.flat().sort()).toEqual(["", "x", "x/y"].map((name) => join(store.root, name)));
});
