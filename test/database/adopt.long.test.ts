import { appendFileSync, copyFileSync, mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { describe, expect, it, vi } from "vitest";
import { type AdoptOptions, adoptOn } from "../../src/database/adopt/adopt.ts";
import { snapshotsAreSynced } from "../../src/database/snapshots/cache.ts";
import { count, type Device, device } from "./device.ts";
import { contentOf, EVERYTHING, foreignFile, PASSPHRASE, shout, sqlcipher } from "./foreign.ts";

// Leasehold's own keys, 64 hex digits, are derived with one round, because these tests make hundreds.
vi.mock("node:crypto", async (original) => {
  const crypto = await original<typeof import("node:crypto")>();
  const pbkdf2 = (key, salt, rounds, length, digest, done) =>
    crypto.pbkdf2(key, salt, /^[0-9a-f]{64}$/.test(key) ? 1 : rounds, length, digest, done);
  return { ...crypto, pbkdf2 };
});

const QUICK = { passphrase: PASSPHRASE, kdfIter: 1 };
const NOTES = "CREATE TABLE notes (body); INSERT INTO notes VALUES ('one');";
const WAL = "PRAGMA journal_mode = WAL;";
const SPILLED = `PRAGMA cache_size = 1; BEGIN; UPDATE notes SET body = hex(randomblob(90000));
  DELETE FROM pairs; DELETE FROM source; UPDATE notes SET body = hex(randomblob(90000));`;
const RAW_KEY = `x'${"5a".repeat(32)}'`;

const adopt = (d: Device, file: string, options?: AdoptOptions) => adoptOn(d.system, "app", file, options);

/** Gives the driver's journal the checksums that SQLCipher writes, which are of the encrypted pages. */
function checksumAsSqlcipher(path: string): void {
  const journal = readFileSync(path);
  const [sector, page] = [journal.readUInt32BE(20), journal.readUInt32BE(24)];
  for (let at = 0; at < journal.length && journal[at] === 0xd9; at = Math.ceil(at / sector) * sector) {
    const [records, nonce] = [journal.readUInt32BE(at + 8), journal.readUInt32BE(at + 12)];
    at += sector;
    for (let record = 0; record < records && at < journal.length; record++, at += page + 8) {
      let sum = nonce;
      for (let offset = page - 200; offset > 0; offset -= 200) sum += journal[at + 4 + offset];
      journal.writeUInt32BE(sum >>> 0, at + 4 + page);
    }
  }
  writeFileSync(path, journal);
}

describe("adoption", () => {
  it.each<[string, string, string, AdoptOptions]>([
    ["plaintext with small pages", "plaintext", "PRAGMA page_size = 512; PRAGMA auto_vacuum = 2;", {}],
    [
      "UTF-16 with large pages, all in its WAL",
      "plaintext",
      `PRAGMA page_size = 65536; PRAGMA encoding = 'UTF-16be'; ${WAL}`,
      {},
    ],
    [
      "stock SQLCipher 4, all in its WAL",
      "sqlcipher4",
      sqlcipher(4, "") + WAL,
      { passphrase: `${PASSPHRASE}\r\n` },
    ],
    [
      "SQLCipher 4 with 210,000 iterations",
      "sqlcipher4",
      sqlcipher(4, "PRAGMA kdf_iter = 210000;"),
      { passphrase: Buffer.from(PASSPHRASE) },
    ],
    [
      "stock SQLCipher 3 in UTF-16, all in its WAL",
      "sqlcipher3",
      `${sqlcipher(3, "")} PRAGMA encoding = 'UTF-16le'; ${WAL}`,
      { passphrase: PASSPHRASE },
    ],
    [
      "SQLCipher 3 with its own settings",
      "sqlcipher3",
      sqlcipher(3, "PRAGMA kdf_iter = 1; PRAGMA legacy_page_size = 8192;") + WAL,
      QUICK,
    ],
    ["a raw key", "sqlcipher4", sqlcipher(4).replace(PASSPHRASE, RAW_KEY), { passphrase: RAW_KEY }],
  ])("takes over %s whole, and leaves the original", async (_, format, pragmas, options) => {
    const d = await device();
    const { file, content, digests } = foreignFile(pragmas + EVERYTHING);
    const before = digests();
    expect(await adopt(d, file, options)).toEqual({ path: d.file, format, warnings: [] });
    expect([digests(), d.files(), await d.keystore.list()]).toEqual([before, ["app.db"], ["current"]]);
    expect(statSync(d.file).mode & 0o777).toBe(0o600);

    const database = await d.open({ rehydrate: () => expect.unreachable() });
    expect(contentOf(database)).toEqual(content);
    await database.rekey();
    expect(contentOf(database)).toEqual(content);
    database.exec("INSERT INTO notes (body) VALUES ('grüße again')");
    expect(database.prepare("SELECT rowid FROM search('grüße')").pluck().all()).toEqual([1, 901]);
    expect(d.eventNames()).toEqual(["rekey_start", "rekey_success"]);
  });

  it.each<[string, string, ((journal: string) => void)?]>([
    ["SQLite", ""],
    ["the driver", sqlcipher(4)],
    ["SQLCipher 4", sqlcipher(4), checksumAsSqlcipher],
    ["SQLCipher 3 without syncing", `${sqlcipher(3)} PRAGMA synchronous = OFF;`, checksumAsSqlcipher],
  ])("rolls back a hot journal of %s, in its own copy", async (_, pragmas, rewrite) => {
    const d = await device();
    const { file, content, digests } = foreignFile(pragmas + EVERYTHING, SPILLED);
    expect(statSync(file).size).toBeGreaterThan(400_000);
    rewrite?.(`${file}-journal`);
    const before = digests();
    await adopt(d, file, QUICK);
    expect([contentOf(await d.open()), digests()]).toEqual([content, before]);
  });

  it("leaves the application's tables alone when they have Leasehold's names", async () => {
    const d = await device();
    const { file, content } = foreignFile(`CREATE TABLE Leasehold_Meta (key TEXT PRIMARY KEY, value);
      INSERT INTO leasehold_meta VALUES ('format', 'A4'), ('rehydration', 'pending'), ('last_rotated_at', 'tyres');
      CREATE VIEW leasehold_meta_2 AS SELECT 1; CREATE TABLE leasehold_accounts (tenant)`);
    await adopt(d, file);
    const database = await d.open({ isSynced: snapshotsAreSynced, autoRekey: false });
    await d.clock.advance(1000);
    await database.rekey({ inPlace: true });
    const status = await database.rekey();
    expect(status).toMatchObject({ rehydration_pending: false, last_rotated_at: "2026-06-01T12:00:01.000Z" });
    expect(contentOf(database, "leasehold_meta_3")).toEqual(content);
  });

  it("needs the functions that an index uses, and warns of views and triggers that cannot run", async () => {
    const d = await device();
    const { file } = foreignFile(`${NOTES} CREATE INDEX loud ON notes (shout(body));
      CREATE VIEW quoted AS SELECT "text"; CREATE TRIGGER t BEFORE UPDATE ON notes WHEN new.body = "x" BEGIN SELECT 1; END`);
    await expect(adopt(d, file)).rejects.toMatchObject({
      code: "SQL_FAILED",
      message: expect.stringContaining("shout"),
    });
    const { warnings } = await adopt(d, file, {
      setup: (own) => own.function("shout", { deterministic: true }, shout),
    });
    expect(warnings).toEqual([
      expect.stringMatching(/^The view quoted .*"text"/),
      expect.stringMatching(/^A trigger on notes .*"x"/),
    ]);
    expect(count(await d.open())).toBe(1);
  });

  const overwrite = (position: number) => (file: string) =>
    writeFileSync(file, readFileSync(file).fill(7, position, position + 20));
  const editSchema = (sql: string) =>
    `${NOTES} PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = '${sql}'`;

  it.each<[string, string, string, AdoptOptions, ((file: string) => void)?]>([
    ["no passphrase", "DATABASE_UNDECRYPTABLE", sqlcipher(4) + NOTES, {}],
    ["a wrong passphrase", "DATABASE_UNDECRYPTABLE", sqlcipher(4) + NOTES, { ...QUICK, passphrase: "wrong" }],
    ["an empty file", "DATABASE_UNDECRYPTABLE", "", {}],
    ["a damaged encrypted page", "DATABASE_CORRUPT", sqlcipher(4) + NOTES, QUICK, overwrite(5000)],
    ["a damaged plaintext page", "DATABASE_CORRUPT", NOTES, {}, overwrite(4096)],
    [
      "a second statement in the schema",
      "DATABASE_CORRUPT",
      editSchema("CREATE TABLE notes (body); CREATE TABLE t (x)"),
      {},
    ],
    [
      "a double-quoted string in a table",
      "SQL_FAILED",
      editSchema('CREATE TABLE notes (body CHECK (body != "x"))'),
      {},
    ],
    ["zero iterations", "USAGE", NOTES, { kdfIter: 0 }],
  ])("refuses %s, and leaves nothing behind", async (_, code, sql, options, spoil) => {
    const d = await device();
    mkdirSync(d.directory);
    const { file } = foreignFile(sql);
    spoil?.(file);
    await expect(adopt(d, file, options)).rejects.toMatchObject({ code });
    expect([d.files(), await d.keystore.list()]).toEqual([[], []]);
  });

  it("refuses a file that is written to meanwhile", async () => {
    const d = await device();
    const { file } = foreignFile(WAL + NOTES);
    const setup = () => appendFileSync(`${file}-wal`, "more");
    await expect(adopt(d, file, { setup })).rejects.toMatchObject({ code: "FILE_CHANGED" });
    expect(d.files()).toEqual([]);
  });

  it("never overwrites a database, even when two adoptions race", async () => {
    const d = await device();
    const files = [NOTES, `${NOTES} INSERT INTO notes VALUES ('two')`].map((sql) => foreignFile(sql).file);
    const outcomes = await Promise.all(
      files.map((file) =>
        adopt(d, file).then(
          () => "adopted",
          ({ code }) => code,
        ),
      ),
    );
    expect(outcomes.toSorted()).toEqual(["FILE_EXISTS", "adopted"]);
    expect(count(await d.open())).toBe(outcomes.indexOf("adopted") + 1);
    await expect(adopt(d, "deleted long ago")).rejects.toMatchObject({ code: "FILE_EXISTS" });
  });

  it("says that the database exists when another instance made and opened it meanwhile", async () => {
    const [d, { file }] = [await device(), foreignFile(NOTES)];
    const { disk } = d.system;
    let opened: Promise<unknown> | undefined;
    const tryLock: typeof disk.tryLock = async (path, mode) => {
      opened ??= adopt(d, file).then(() => d.open());
      await opened;
      return disk.tryLock(path, mode);
    };
    const late = adoptOn({ ...d.system, disk: { ...disk, tryLock } }, "app", file);
    await expect(late).rejects.toMatchObject({ code: "FILE_EXISTS" });
  });

  it("does not delete an original that has the name of a working file", async () => {
    const d = await device();
    mkdirSync(d.directory);
    copyFileSync(foreignFile(NOTES).file, `${d.file}.tmp`);
    await expect(adopt(d, `${d.file}.tmp`)).rejects.toMatchObject({ code: "USAGE" });
    expect(d.files()).toEqual(["app.db.tmp"]);
  });
});
