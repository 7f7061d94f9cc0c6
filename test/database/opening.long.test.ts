import { randomBytes } from "node:crypto";
import {
  chmodSync,
  cpSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import Sqlite from "better-sqlite3-multiple-ciphers";
import { describe, expect, it, vi } from "vitest";
import { restoreOn } from "../../src/database/backup/restore.ts";
import { openDatabase, RETRY_DELAY_MS, type Reset } from "../../src/database/index.ts";
import { MINUTE } from "../../src/platform/duration.ts";
import { LeaseholdError } from "../../src/platform/errors.ts";
import { sha256 } from "../../src/platform/hash.ts";
import { silentLog } from "../../src/platform/log.ts";
import { asRootIn } from "../support/sudo.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { count, type Device, device, fill, foreignConnection, SETTLED_FILES } from "./device.ts";

/** The keystore's next reads have these outcomes, and the later ones are real. */
function keystoreAnswers(
  { system, keystore }: Device,
  ...answers: (undefined | "KEYSTORE_LOCKED" | "KEYSTORE_UNREACHABLE" | "KEYSTORE_CORRUPT")[]
) {
  const get = vi.spyOn(keystore, "get");
  for (const code of answers) {
    if (code) get.mockRejectedValueOnce(new LeaseholdError(code, "Not now."));
    else get.mockResolvedValueOnce(undefined);
  }
  system.keystore = async () => keystore;
}

describe("opening", () => {
  it("makes a private SQLCipher 4 file whose passphrase is the key in hex", async () => {
    const d = await device();
    const database = await openDatabase("app", { dataDir: d.dataDir, log: silentLog });
    fill(database);
    await database.close().closed;

    expect(await d.key()).toHaveLength(32);
    expect(count(foreignConnection(d.file, await d.key()))).toBe(50);
    expect(statSync(d.file).mode & 0o777).toBe(0o600);
  });

  it("creates one database when several open it for the first time at once", async () => {
    const d = await device();
    const [first, second, third] = await Promise.all([d.open(), d.open(), d.open()]);
    fill(first);
    expect([count(second), count(third)]).toEqual([50, 50]);
  });

  it.each(["", "../escape", "a/b", ".hidden", "x".repeat(65)])("refuses the name %j", async (name) => {
    await expect(openDatabase(name, { dataDir: temporaryDirectory() })).rejects.toMatchObject({
      code: "USAGE",
    });
  });

  it("refuses a plaintext SQLite file, even as disposable, and leaves it", async () => {
    const d = await device();
    mkdirSync(d.directory);
    new Sqlite(d.file).exec("CREATE TABLE notes (body)").close();
    const before = d.digest();
    await expect(d.open({ disposable: true })).rejects.toMatchObject({ code: "DATABASE_NOT_ENCRYPTED" });
    expect([d.digest(), d.files(), await d.keystore.list()]).toEqual([before, ["app.db"], []]);
  });

  it.each<[string, string, (d: Device) => unknown]>([
    ["garbage", "DATABASE_UNDECRYPTABLE", (d) => writeFileSync(d.file, randomBytes(10_000))],
    ["a few bytes", "DATABASE_UNDECRYPTABLE", (d) => truncateSync(d.file, 9)],
    ["another key", "DATABASE_UNDECRYPTABLE", (d) => d.keystore.set("current", randomBytes(32))],
    ["a file cut short", "DATABASE_CORRUPT", (d) => truncateSync(d.file, 8192)],
    ["an emptied file", "DATABASE_CORRUPT", (d) => truncateSync(d.file, 0)],
    ["a lost key", "DATABASE_KEY_LOST", (d) => d.keystore.delete("current")],
    ["a read-only directory", "READ_ONLY", (d) => chmodSync(d.directory, 0o500)],
    ["a read-only file", "READ_ONLY", (d) => chmodSync(d.file, 0o400)],
  ])("with nothing to rehydrate from, reports %s as %s and touches nothing", async (_, code, damage) => {
    const d = await device();
    await d.seed();
    await damage(d);
    const state = async () => [d.digest(), d.files(), await d.key()];
    const before = await state();
    await expect(d.open()).rejects.toMatchObject({ code });
    expect(await state()).toEqual(before);
    expect(d.slept).toEqual([RETRY_DELAY_MS]);
    chmodSync(d.directory, 0o700);
  });

  it("reports a file that another program has locked as busy, and does not set it aside", async () => {
    const d = await device();
    await d.seed();
    const { path, open } = d.system.driver;
    d.system.driver = { path, open: (name, options) => open(name, { ...options, timeout: 0 }) };
    const other = foreignConnection(d.file, await d.key()).exec(
      "PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE",
    );
    await expect(d.open({ disposable: true })).rejects.toMatchObject({ code: "BUSY" });
    other.close();
    expect(count(await d.open())).toBe(50);
  });

  it.each(["KEYSTORE_LOCKED", "KEYSTORE_UNREACHABLE", "KEYSTORE_CORRUPT"] as const)(
    "wipes nothing on %s",
    async (code) => {
      const d = await device();
      await d.seed();
      const before = d.digest();
      keystoreAnswers(d, code, code);
      await expect(d.open({ disposable: true })).rejects.toMatchObject({ code });
      expect([d.digest(), d.files()]).toEqual([before, SETTLED_FILES]);
    },
  );

  it("retries when the keystore wrongly reports a missing key once", async () => {
    const d = await device();
    await d.seed();
    keystoreAnswers(d, "KEYSTORE_LOCKED", undefined);
    await expect(d.open({ disposable: true })).rejects.toMatchObject({ code: "DATABASE_KEY_LOST" });
    keystoreAnswers(d, undefined);
    expect(count(await d.open({ disposable: true }))).toBe(50);
  });

  it("opens a file whose first page was torn in a checkpoint, from its WAL", async () => {
    const d = await device();
    const database = await d.open();
    fill(database);
    const image = temporaryDirectory();
    cpSync(d.dataDir, image, { recursive: true, filter: (path) => !path.endsWith("locks") });
    const after = await device({ dataDir: image });
    writeFileSync(after.file, readFileSync(after.file).fill(0, 2048, 4096));
    expect(count(await after.open())).toBe(50);
  });

  it("keeps the pending key of a file that was moved away in mid-rekey", async () => {
    const d = await device();
    await d.keystore.set("pending", Buffer.alloc(32, 1));
    await d.seed();
    await d.open();
    expect(readdirSync(join(d.dataDir, "keys"))).toContainEqual(expect.stringContaining(".aside-"));
  });

  it.runIf(process.platform !== "win32")("refuses root, whose rekey would lock the owner out", async () => {
    const d = await device();
    await d.seed();
    asRootIn(d.dataDir);
    await expect(device({ dataDir: d.dataDir })).rejects.toMatchObject({ code: "PERMISSION_DENIED" });
  });

  it("refuses a driver that ignores the key", async () => {
    const d = await device();
    const real = d.system.driver;
    const keyless = (sql: string) => sql.replace(/\b(cipher|key)\b(?= =|$)/g, "unknown_pragma");
    const ignoringKeys: typeof real.open = (...args) => {
      const connection = real.open(...args);
      const [exec, pragma] = [connection.exec.bind(connection), connection.pragma.bind(connection)];
      return Object.assign(connection, {
        exec: (sql: string) => exec(keyless(sql)),
        pragma: (sql: string, options: object) => pragma(keyless(sql), options),
      });
    };
    d.system.driver = { ...real, open: ignoringKeys };
    await expect(d.open()).rejects.toMatchObject({ code: "ENCRYPTION_UNAVAILABLE" });
    expect(d.files()).toEqual([]);

    d.system.driver = real;
    await d.seed();
    d.system.driver = { ...real, open: ignoringKeys };
    await expect(d.open({ disposable: true })).rejects.toMatchObject({ code: "ENCRYPTION_UNAVAILABLE" });
    expect(d.files()).toEqual(SETTLED_FILES);
  });

  it("follows a link to another disk, and creates no new database while that disk is unmounted", async () => {
    const d = await device();
    await d.seed();
    const target = join(temporaryDirectory(), "moved.db");
    renameSync(d.file, target);
    symlinkSync(target, d.file);
    const database = await d.open();
    await database.rekey();
    await database.close().closed;
    expect(lstatSync(d.file).isSymbolicLink()).toBe(true);
    rmSync(target);
    await expect(d.open({ disposable: true })).rejects.toMatchObject({ code: "FILE_NOT_FOUND" });
  });

  it("opens a data directory of the first release", async () => {
    const dataDir = temporaryDirectory();
    cpSync(join(import.meta.dirname, "../fixtures/database/v1"), dataDir, { recursive: true });
    const snapshots = await (await device({ dataDir })).snapshots({ name: "snapshots", autoRekey: false });
    expect(snapshots.account).toBe("ada");
    expect(snapshots.list()).toEqual([
      { key: "draft", value: "unsent", synced: false },
      { key: "resume", value: { page: 12 }, synced: true },
    ]);
    expect(snapshots.database.status()).toMatchObject({ reason: "not_synced", attempts: 1 });
  });
});

describe("a backup of format version 1", () => {
  it("is restored with its recovery key", async () => {
    const sample = join(import.meta.dirname, "../fixtures/database/v1.backup");
    const d = await device();
    const recoveryKey = readFileSync(`${sample}-recovery-key.txt`, "utf8");
    await restoreOn(d.system, "app", sample, { recoveryKey });
    expect((await d.open()).prepare("SELECT * FROM notes").all()).toEqual([{ id: 1, body: "grüße" }]);
  });

  it("is restored with the keystore that made it, which has been rekeyed since", async () => {
    const sample = join(import.meta.dirname, "../fixtures/database/v1.backup");
    const dataDir = temporaryDirectory();
    cpSync(`${sample}-keystore`, dataDir, { recursive: true });
    const d = await device({ dataDir });
    await restoreOn(d.system, "app", sample);
    expect(count(await d.open())).toBe(1);
  });
});

describe("rehydration", () => {
  it("sets the file of a lost key aside, tells the application, and fills a new one", async () => {
    const d = await device();
    await d.seed();
    const before = d.digest();
    await d.keystore.delete("current");
    const onReset = vi.fn<(reset: Reset) => void>();
    const database = await d.open({ rehydrate: (fresh) => fill(fresh, 7), onReset });

    const [[reset]] = onReset.mock.calls;
    expect(reset.cause).toBe("key_lost");
    expect(sha256(readFileSync(reset.setAside))).toBe(before);
    expect(count(database)).toBe(7);
    expect(d.eventNames()).toEqual(["rehydrate_start", "rehydrate_success"]);
  });

  it("keeps the key of a damaged file that it sets aside, and makes a new one", async () => {
    const d = await device();
    await d.seed();
    const key = await d.key();
    truncateSync(d.file, 8192);
    await d.open({ disposable: true });
    const [kept] = (await d.keystore.list()).filter((name) => name.startsWith("aside-"));
    expect(await d.keystore.get(kept)).toEqual(key);
    expect(await d.key()).not.toEqual(key);
    expect(d.warnings).toEqual([expect.stringContaining("app.db.aside-")]);
  });

  it("lets a new device work offline, and keeps trying across restarts until it succeeds once", async () => {
    const d = await device();
    const rehydrate = vi
      .fn(fill)
      .mockRejectedValueOnce(new Error("offline at /home/ada"))
      .mockRejectedValueOnce(new Error("offline"));
    const first = await d.open({ rehydrate });
    expect(first.status().rehydration_pending).toBe(true);
    expect(d.events[1]).toMatchObject({ error_class: "INTERNAL", recovery: "retry" });
    expect(JSON.stringify(d.events)).not.toContain("ada");
    await first.close().closed;

    const second = await d.open({ rehydrate });
    await d.clock.advance(MINUTE);
    await expect.poll(() => second.status().rehydration_pending).toBe(false);
    await second.close().closed;
    expect(count(await d.open({ rehydrate }))).toBe(50);
    expect(rehydrate).toHaveBeenCalledTimes(3);
  });
});

describe("an untrusted device", () => {
  it("puts nothing on disk under database.memory_only", async () => {
    const d = await device({ settings: { database: { memory_only: true } } });
    const before = readdirSync(d.dataDir);
    const database = await d.open({ rehydrate: fill });
    expect([count(database), database.status().memory_only]).toEqual([50, true]);
    await expect(database.rekey()).rejects.toMatchObject({ code: "REKEY_FAILED" });
    expect([readdirSync(d.dataDir), existsSync(d.directory)]).toEqual([before, false]);
  });

  it("does not touch its file, and opens it again once trusted", async () => {
    const d = await device();
    await d.seed();
    const before = d.digest();
    const untrusted = await d.open({ trusted: async () => false });
    fill(untrusted, 3);
    expect([count(untrusted), d.digest()]).toEqual([3, before]);
    expect(count(await d.open({ trusted: () => true }))).toBe(50);
  });
});
