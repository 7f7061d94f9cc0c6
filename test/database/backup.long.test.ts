import {
  readdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, it, vi } from "vitest";
import { adoptOn } from "../../src/database/adopt/adopt.ts";
import { type RestoreOptions, restoreOn } from "../../src/database/backup/restore.ts";
import { migrate } from "../../src/keystore/migrate.ts";
import { createRecoveryKey } from "../../src/keystore/recovery/create.ts";
import { restore as restoreKeys } from "../../src/keystore/recovery/restore.ts";
import { locateContext } from "../../src/keystore/system.ts";
import { sha256 } from "../../src/platform/hash.ts";
import { silentLog } from "../../src/platform/log.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { count, type Device, device, fill, SECRET } from "./device.ts";
import { contentOf, EVERYTHING, foreignFile, shout } from "./foreign.ts";

// Leasehold's own keys, 64 hex digits, are derived with one round, because these tests make hundreds.
vi.mock("node:crypto", async (original) => {
  const crypto = await original<typeof import("node:crypto")>();
  const pbkdf2 = (key, salt, rounds, length, digest, done) =>
    crypto.pbkdf2(key, salt, /^[0-9a-f]{64}$/.test(key) ? 1 : rounds, length, digest, done);
  return { ...crypto, pbkdf2 };
});

const newPath = () => join(temporaryDirectory(), "app.backup");
const contextOf = ({ dataDir }: Device) => locateContext({ dataDir, log: silentLog });
const restore = (d: Device, file: string, options?: RestoreOptions) =>
  restoreOn(d.system, "app", file, options);
const recoveryKeyOf = async (d: Device, options = {}) =>
  (await createRecoveryKey(await contextOf(d), { databases: true, ...options })).key;

/** Backs up the closed database. */
async function backUp(d: Device) {
  const database = await d.open();
  return database.backupTo(newPath()).finally(() => database.close().closed);
}

async function rowsIn(d: Device) {
  const database = await d.open();
  const rows = count(database);
  await database.close().closed;
  return rows;
}

describe("a backup", () => {
  it("is restored whole after rekeys and a migration, and the restore can be undone", async () => {
    const d = await device();
    const { file: original, content } = foreignFile(`PRAGMA encoding = 'UTF-16le'; ${EVERYTHING}`);
    await adoptOn(d.system, "app", original);
    const database = await d.open();
    const { file, size_bytes } = await database.backupTo(newPath());
    expect(readdirSync(dirname(file))).toEqual(["app.backup"]);
    expect(statSync(file)).toMatchObject({ size: size_bytes, mode: 0o100600 });
    await database.rekey();
    await migrate(await contextOf(d), "file");
    await database.exec("INSERT INTO notes (body) VALUES ('later')").rekey({ inPlace: true });
    await expect(restore(d, file)).rejects.toMatchObject({ code: "BUSY" });
    await database.close().closed;
    const [digest, key] = [d.digest(), await d.key()];

    const { set_aside, created_at } = await restore(d, file);
    expect(created_at).toBe("2026-06-01T12:00:00.000Z");
    expect(await d.key()).not.toEqual(key);
    const restored = await d.open();
    expect(contentOf(restored)).toEqual(content);
    await restored.close().closed;
    await restore(d, set_aside);
    expect([await rowsIn(d), sha256(readFileSync(set_aside))]).toEqual([3, digest]);
  });

  it("opens on a new machine with the recovery key alone, which then covers that machine too", async () => {
    const [d, second, third] = [await device(), await device(), await device()];
    const filesOnly = await recoveryKeyOf(d, { databases: false });
    const key = await recoveryKeyOf(d);
    await d.seed(3);
    const { file, recovery_keys } = await backUp(d);
    expect([recovery_keys, d.warnings, readFileSync(file).includes(SECRET)]).toEqual([[key.id], [], false]);
    const refusal = { code: "DATABASE_KEY_LOST", remedy: expect.stringContaining(key.id) };
    await expect(restore(second, file)).rejects.toMatchObject(refusal);
    await expect(restore(second, file, { recoveryKey: filesOnly.reveal() })).rejects.toMatchObject(refusal);
    expect(await restore(second, file, { recoveryKey: key.reveal() })).toMatchObject({ set_aside: null });
    await restore(third, (await backUp(second)).file, { recoveryKey: key.reveal() });
    expect(await rowsIn(third)).toBe(3);
  });

  it("does not bring back a recovery key that was replaced", async () => {
    const d = await device();
    const seen = await recoveryKeyOf(d);
    const { file } = await backUp(d);
    const replacement = await recoveryKeyOf(d, { replace: true });
    await restore(d, file, { recoveryKey: seen.reveal() });
    expect((await backUp(d)).recovery_keys).toEqual([replacement.id]);
  });

  it("warns without a recovery key, and a later one opens it together with the keys directory", async () => {
    const [d, other] = [await device(), await device()];
    await d.seed(3);
    const { file } = await backUp(d);
    expect(d.warnings).toEqual([expect.stringMatching(/No recovery key.*back up again/)]);
    const key = await recoveryKeyOf(d);
    await expect(restore(other, file, { recoveryKey: key.reveal() })).rejects.toMatchObject({
      remedy: expect.stringContaining("keys directory"),
    });
    await restoreKeys(await contextOf(other), key, { from: join(d.dataDir, "keys") });
    await restore(other, file);
    expect(await rowsIn(other)).toBe(3);
  });

  it.each(["journal_mode = WAL", "journal_mode = DELETE", "locking_mode = EXCLUSIVE"])(
    "holds whole transactions while the application writes, with %s",
    async (pragma) => {
      const d = await device();
      const database = await d.open();
      database.pragma(pragma);
      fill(database, 700);
      const writer = setInterval(() => fill(database, 7), 1);
      const { file } = await database.backupTo(newPath()).finally(() => clearInterval(writer));
      const written = count(database) as number;
      await database.close().closed;
      await restore(d, file);
      const restored = (await rowsIn(d)) as number;
      expect([restored % 7, restored >= 700, restored < written]).toEqual([0, true, true]);
    },
  );

  it("leaves out an open transaction, works beside an iterator, and defers a rekey", async () => {
    const d = await device();
    await d.seed(3);
    const database = await d.open();
    const backup = database.backupTo(newPath());
    await expect(database.rekey()).rejects.toMatchObject({ details: { check: "no_transaction" } });
    await backup;
    const rows = database
      .exec("BEGIN; DELETE FROM notes WHERE id = 1")
      .prepare("SELECT * FROM notes")
      .iterate();
    rows.next();
    const { file } = await database.backupTo(newPath()).finally(() => rows.return?.());
    await database.close().closed;
    await restore(d, file);
    expect(await rowsIn(d)).toBe(3);
  });

  it("waits for a rekey that has started", async () => {
    const d = await device();
    const database = await d.open();
    fill(database, 3);
    let backup: Promise<{ file: string }>;
    d.steps.closed = () => {
      backup = database.backupTo(newPath());
    };
    await database.rekey();
    const { file } = await backup;
    await database.close().closed;
    await restore(d, file);
    expect(await rowsIn(d)).toBe(3);
  });

  it("is restored without the application's SQL functions", async () => {
    const d = await device();
    const database = (await d.open()).function("shout", { deterministic: true }, shout);
    fill(database, 3);
    const { file } = await database.exec("CREATE INDEX loud ON notes (shout(body))").backupTo(newPath());
    await database.close().closed;
    await restore(d, file);
    // The second restore sets aside a file that has the same key as the one that replaces it.
    const { set_aside } = await restore(d, file);
    const restored = (await d.open()).function("shout", { deterministic: true }, shout);
    await restored.rekey();
    expect(count(restored)).toBe(3);
    await restored.close().closed;
    await restore(d, set_aside);
    expect(await rowsIn(d)).toBe(3);
  });

  it("overwrites nothing, and is refused for a damaged database", async () => {
    const d = await device();
    await d.seed();
    writeFileSync(d.file, readFileSync(d.file).fill(7, 50_000, 50_010));
    const database = await d.open();
    const file = newPath();
    await expect(database.backupTo(d.file)).rejects.toMatchObject({ code: "FILE_EXISTS" });
    for (const destination of [`${d.file}.tmp`, "-", `${file}/`])
      await expect(database.backupTo(destination)).rejects.toMatchObject({ code: "USAGE" });
    await expect(database.backupTo(file)).rejects.toMatchObject({ code: "DATABASE_CORRUPT" });
    expect(readdirSync(dirname(file))).toEqual([]);
  });
});

describe("a restore", () => {
  it("changes nothing unless the backup is sound", async () => {
    const d = await device();
    await d.seed(3);
    const { file } = await backUp(d);
    const good = readFileSync(file, "latin1");
    const state = async () => [d.files(), d.digest(), await d.keystore.list()];
    const before = await state();
    const cases: [string, RegExp][] = [
      ["", /not a backup/],
      [good.slice(0, 60), /header cannot be read/],
      [good.slice(0, -4096), /last 4096 bytes are missing/],
      [`${good}\n`, /content was changed/],
      [`${good.slice(0, -9)}012345678`, /content was changed/],
      [good.replace("2026-06", "2027-06"), /header was changed/],
      [good.replace('"sealed_key":"', '"sealed_key":"AAAA'), /key does not decrypt/],
      [good.replace('"version":1', '"version":2'), /later release/],
      [good.replace('"name":"app"', '"name":"../app"'), /header cannot be read/],
    ];
    for (const [bytes, message] of cases) {
      writeFileSync(file, bytes, "latin1");
      await expect(restore(d, file)).rejects.toThrow(message);
      expect(await state()).toEqual(before);
    }
  });

  it("replaces a database that is garbage, and keeps that file and its WAL", async () => {
    const d = await device();
    await d.seed(3);
    const { file } = await backUp(d);
    for (const suffix of ["", "-wal"]) writeFileSync(d.file + suffix, `garbage${suffix}`);
    const { set_aside } = await restore(d, file);
    const kept = ["", "-wal"].map((suffix) => readFileSync(set_aside + suffix, "utf8"));
    expect([await rowsIn(d), kept]).toEqual([3, ["garbage", "garbage-wal"]]);
  });

  it("takes back a database that was moved away to make room for an adoption", async () => {
    const d = await device();
    await d.seed(3);
    const moved = newPath();
    renameSync(d.file, moved);
    await adoptOn(d.system, "app", foreignFile(EVERYTHING).file);
    await restore(d, moved);
    expect(await rowsIn(d)).toBe(3);
  });

  it("takes back a database that was moved away, after a new one in its place has rekeyed", async () => {
    const d = await device();
    await d.seed(3);
    const moved = newPath();
    renameSync(d.file, moved);
    const fresh = await d.open();
    await fresh.rekey();
    await fresh.close().closed;
    await restore(d, moved);
    expect(await rowsIn(d)).toBe(3);
  });

  it("is finished after a crash when the database is a symbolic link", async () => {
    const d = await device();
    await d.seed(3);
    const { file } = await backUp(d);
    const target = newPath();
    renameSync(d.file, target);
    symlinkSync(target, d.file);
    const { disk } = d.system;
    const rename = (from: string, to: string) =>
      from.endsWith(".incoming") ? Promise.reject(new Error("power cut")) : disk.rename(from, to);
    await expect(restoreOn({ ...d.system, disk: { ...disk, rename } }, "app", file)).rejects.toThrow(
      "power cut",
    );
    expect([await rowsIn(d), readlinkSync(d.file)]).toEqual([3, target]);
  });

  it("makes a database of another name, but replaces one only when told to", async () => {
    const d = await device();
    const { file } = await backUp(d);
    expect(await restoreOn(d.system, "copy", file)).toMatchObject({ set_aside: null });
    await expect(restoreOn(d.system, "copy", file)).rejects.toMatchObject({ code: "USAGE" });
    expect((await restoreOn(d.system, "copy", file, { replaceOther: true })).set_aside).toMatch(
      /copy\.db\.aside-/,
    );
  });
});
