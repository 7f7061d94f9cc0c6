import { execFileSync } from "node:child_process";
import {
  chmodSync,
  closeSync,
  openSync,
  readdirSync,
  readFileSync,
  statSync,
  writeFileSync,
  writeSync,
} from "node:fs";
import { join } from "node:path";
import { Kysely, SqliteDialect } from "kysely";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import type { Database } from "../../src/database/index.ts";
import { DAY } from "../../src/platform/duration.ts";
import { LeaseholdError } from "../../src/platform/errors.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { count, type Device, device, fill, foreignConnection, SECRET, SETTLED_FILES } from "./device.ts";

const STEPS = [
  "pending",
  "exported",
  "checked",
  "closed",
  "renamed",
  "rewritten",
  "reopened",
  "verified",
  "promoted",
];

function damagePage(path: string, page: number): void {
  const file = openSync(path, "r+");
  writeSync(file, Buffer.alloc(64, 1), 0, 64, page * 4096 + 100);
  closeSync(file);
}

describe.each([{ inPlace: false }, { inPlace: true }])("a rekey with %j", (method) => {
  it("keeps rows, row ids and header fields of a WAL database, and retires the old key", async () => {
    const d = await device();
    const database = await d.open();
    fill(database, 500);
    database.exec(`PRAGMA user_version = 7; PRAGMA application_id = 99; CREATE VIRTUAL TABLE words USING fts5(text);
      INSERT INTO words VALUES ('found it'); CREATE TABLE bare (x); INSERT INTO bare (rowid, x) VALUES (42, 1)`);
    const old = await d.key();
    await d.clock.advance(DAY);
    const status = await database.rekey(method);
    await database.close().closed;

    const last_rotated_at = "2026-06-02T12:00:00.000Z";
    expect(status).toMatchObject({ status: "ok", last_rotated_at, due_at: "2026-11-29T12:00:00.000Z" });
    expect(JSON.parse(readFileSync(join(d.directory, "app.json"), "utf8"))).toMatchObject({
      last_rotated_at,
    });
    expect([d.files(), await d.keystore.list()]).toEqual([SETTLED_FILES, ["current"]]);
    expect(d.eventNames()).toEqual(["rekey_start", "rekey_success"]);
    expect(() => count(foreignConnection(d.file, old))).toThrow(/not a database/);
    const facts = `SELECT (SELECT count(*) FROM notes), (SELECT rowid FROM bare), (SELECT text FROM words('found')),
      (SELECT value FROM leasehold_meta WHERE key = 'last_rotated_at'), *
      FROM pragma_user_version, pragma_application_id, pragma_journal_mode`;
    expect(
      foreignConnection(d.file, await d.key())
        .prepare(facts)
        .raw()
        .get(),
    ).toEqual([500, 42, "found it", last_rotated_at, 7, 99, "wal"]);
  });

  it("leaves the handle, its statements and its settings as they were", async () => {
    const database = await (await device()).open();
    fill(database, 3);
    database.function("twice", { deterministic: true }, (value: number) => value * 2);
    database.aggregate("product", { start: 1, step: (total, value: number) => total * value });
    database.exec(
      "PRAGMA foreign_keys = OFF; PRAGMA case_sensitive_like = ON; CREATE INDEX doubled ON notes (twice(id))",
    );
    const parameters = { id: 2 };
    const bound = database
      .prepare("SELECT id FROM notes WHERE twice(id) = 2 * @id")
      .pluck()
      .safeIntegers()
      .bind(parameters);
    parameters.id = 3;
    const settings = database
      .prepare("SELECT product(id), 'a' LIKE 'A', foreign_keys FROM notes, pragma_foreign_keys")
      .raw();
    const insert = database.prepare("INSERT INTO notes (body) VALUES (?)");
    const failing = database.transaction((body: string) => {
      insert.run(body);
      throw new Error("undo");
    });

    await database.rekey(method);
    expect([bound.get(), settings.get()]).toEqual([2n, [6, 0, 0]]);
    expect(() => failing.immediate("x")).toThrow("undo");
    expect(insert.run("y").lastInsertRowid).toBe(4);
  });

  it("shows no plaintext and no key in any file or name, at any step", async () => {
    const d = await device();
    const database = await d.open();
    fill(database, 500);
    const keys = [await d.key()];
    const images = temporaryDirectory();
    // Read in another process, so that this process keeps its locks on the file.
    const photograph = (step: string) => execFileSync("cp", ["-R", d.dataDir, join(images, step)]);
    for (const step of STEPS) d.steps[step] = () => photograph(step);
    photograph("before");
    await database.rekey(method);
    keys.push(await d.key());

    const needles = [
      SECRET,
      "SQLite format 3",
      "CREATE TABLE",
      ...keys.flatMap((key) => [key, key.toString("hex"), key.toString("base64")]),
    ];
    const entries = readdirSync(images, { recursive: true, withFileTypes: true });
    expect(entries.filter(({ name }) => name === "app.db").length).toBe(method.inPlace ? 7 : 9);
    for (const entry of entries) {
      const content = entry.isFile() ? readFileSync(join(entry.parentPath, entry.name)) : Buffer.alloc(0);
      expect(needles.filter((needle) => content.includes(needle))).toEqual([]);
      expect(entry.name).not.toMatch(/[0-9a-f]{32}|key=/i);
    }
  });

  it("fails on a file that has become read-only, rather than claim success", async () => {
    const d = await device();
    await d.seed();
    const [digest, key] = [d.digest(), await d.key()];
    const database = await d.open();
    chmodSync(d.file, 0o400);
    await expect(database.rekey(method)).rejects.toMatchObject({ code: "READ_ONLY" });
    expect(database.status()).toMatchObject({ status: "deferred", reason: "failed" });
    await database.close().closed;
    expect([d.digest(), await d.key()]).toEqual([digest, key]);
  });

  it("retries once on a damaged file, then says so and leaves it as it was", async () => {
    const d = await device();
    await d.seed();
    damagePage(d.file, 6);
    const before = d.digest();
    const database = await d.open();
    await expect(database.rekey(method)).rejects.toMatchObject({ code: "DATABASE_CORRUPT" });
    await database.close().closed;
    expect(d.events.slice(1)).toMatchObject([
      { recovery: "retry" },
      { error_class: "DATABASE_CORRUPT", recovery: "abort" },
    ]);
    expect([d.digest(), d.files(), await d.keystore.list()]).toEqual([before, SETTLED_FILES, ["current"]]);
  });
});

describe("a rekey", () => {
  it("does not disturb Kysely", async () => {
    const database = await (await device()).open();
    fill(database, 1);
    const db = new Kysely<{ notes: { body: string } }>({ dialect: new SqliteDialect({ database }) });
    await database.rekey();
    await db.transaction().execute((inner) => inner.insertInto("notes").values({ body: "new" }).execute());
    expect(await db.selectFrom("notes").select("body").execute()).toHaveLength(2);
    await db.destroy();
    expect(database.open).toBe(false);
  });

  it.each(["journal_mode = DELETE", "locking_mode = EXCLUSIVE", "query_only = 1"])(
    "keeps PRAGMA %s",
    async (pragma) => {
      const database = await (await device()).open();
      fill(database);
      database.pragma(pragma);
      await database.rekey();
      const [name, value] = pragma.toLowerCase().split(" = ");
      expect([count(database), String(database.pragma(name, { simple: true }))]).toEqual([50, value]);
    },
  );

  it.each<[string, string, (d: Device, database: Database) => unknown]>([
    ["synced", "not_synced", (_, database) => database.pragma("user_version = 1")],
    [
      "free_space",
      "low_disk",
      (d, database) => {
        d.system.space = async () => ({ free: 2 * database.status().db_size_bytes - 1, total: 1e9 });
      },
    ],
    ["no_transaction", "db_busy", (_, database) => database.exec("BEGIN")],
    [
      "no_transaction",
      "db_busy",
      (_, database) => {
        const rows = database.prepare("SELECT * FROM notes").iterate();
        rows.next();
        onTestFinished(() => void rows.return?.());
      },
    ],
    ["no_other_connection", "db_busy", (d) => d.open()],
    ["no_other_connection", "db_busy", async (d) => count(foreignConnection(d.file, await d.key()))],
    ["no_temporary_state", "db_busy", (_, database) => database.exec("CREATE TEMP TABLE scratch (x)")],
  ])("is deferred with its diagnostics when %s fails", async (check, reason, obstruct) => {
    const d = await device();
    await d.seed();
    const database = await d.open({
      isSynced: (own) => own.prepare("PRAGMA user_version").pluck().get() === 0,
    });
    await obstruct(d, database);
    const digest = () => execFileSync("cksum", [d.file], { encoding: "utf8" });
    const before = digest();
    const error = await database.rekey().catch((thrown) => thrown);

    const sizes = { free_space_bytes: expect.any(Number), db_size_bytes: statSync(d.file).size };
    const active_connections = check === "no_other_connection" ? 2 : 1;
    expect(error).toMatchObject({ code: "REKEY_PRECONDITION_FAILED", remedy: expect.any(String) });
    expect(error.details).toMatchObject({
      check,
      ...sizes,
      active_connections,
      wal_size_bytes: expect.any(Number),
    });
    const at = "2026-06-01T12:00:00.000Z";
    const retry = { retry_scheduled: true, next_attempt_at: "2026-06-01T12:00:30.000Z" };
    expect(error.details).toMatchObject(retry);
    expect(d.events).toEqual([
      {
        event: "resume_local_rekey_deferred",
        at,
        check,
        ...retry,
        active_connections,
        wal_size_bytes: expect.any(Number),
        reason,
        ...sizes,
        required_min_bytes: 2 * sizes.db_size_bytes,
        attempts: 1,
        last_attempt_at: at,
      },
    ]);
    expect([digest(), await d.keystore.list()]).toEqual([before, ["current"]]);
  });

  it.each([
    ["exported", "INSERT INTO notes (body) VALUES ('late')"],
    ["checked", "CREATE TABLE late (x); PRAGMA wal_checkpoint(TRUNCATE)"],
  ])("discards its copy when something is committed once it is %s", async (step, sql) => {
    const d = await device();
    const database = await d.open();
    fill(database);
    d.steps[step] = () => database.exec(sql);
    await expect(database.rekey()).rejects.toMatchObject({ details: { check: "no_commit_meanwhile" } });
    await database.close().closed;
    expect([d.files(), await d.keystore.list()]).toEqual([SETTLED_FILES, ["current"]]);
  });

  it("blocks a continuous writer once the rekey is overdue", async () => {
    const d = await device();
    const database = await d.open({ autoRekey: false });
    fill(database, 0);
    await d.clock.advance(195 * DAY);
    let written = 0;
    const writer = setInterval(() => {
      fill(database, 1);
      written++;
    }, 1);
    await database.idle().finally(() => clearInterval(writer));
    expect([database.status().status, count(database)]).toEqual(["ok", written]);
  });

  it("is cancelled cleanly when the database is closed meanwhile", async () => {
    const d = await device();
    await d.seed();
    const database = await d.open();
    d.steps.exported = () => database.close();
    await expect(database.rekey()).rejects.toMatchObject({ code: "CANCELLED" });
    await database.closed;
    expect([d.files(), count(await d.open())]).toEqual([SETTLED_FILES, 50]);
  });

  it("never overwrites a pending key that already encrypts the file", async () => {
    const d = await device();
    let locked = false;
    const set = d.keystore.set.bind(d.keystore);
    vi.spyOn(d.keystore, "set").mockImplementation(async (name, key) => {
      if (locked && name === "current") throw new LeaseholdError("KEYSTORE_LOCKED", "Locked.");
      await set(name, key);
    });
    d.system.keystore = async () => d.keystore;
    const database = await d.open();
    fill(database);
    locked = true;
    for (const _ of ["the promotion fails", "the next rekey must not start"]) {
      await expect(database.rekey()).rejects.toMatchObject({ code: "KEYSTORE_LOCKED" });
    }
    const second = await d.open();
    expect(count(second)).toBe(50);
    await Promise.all([database.close().closed, second.close().closed]);
    locked = false;
    expect([count(await d.open()), await d.keystore.list()]).toEqual([50, ["current"]]);
  });

  it("sets a damaged file aside and rehydrates under the same handle", async () => {
    const d = await device();
    await d.seed();
    damagePage(d.file, 6);
    const database = await d.open({ rehydrate: (fresh) => fill(fresh, 9) });
    const counting = database.prepare("SELECT count(*) FROM notes").pluck();
    await database.rekey();
    expect(counting.get()).toBe(9);
    expect(d.events[2]).toMatchObject({ error_class: "DATABASE_CORRUPT", recovery: "rehydrate" });
    expect(d.files().filter((name) => name.includes("aside"))).toHaveLength(1);
  });

  it("closes the database and keeps both keys when the new file fails its second check", async () => {
    const d = await device();
    await d.seed();
    const database = await d.open();
    d.steps.renamed = () => damagePage(d.file, 6);
    await expect(database.rekey()).rejects.toMatchObject({ code: "DATABASE_CORRUPT" });
    expect([database.open, await d.keystore.list()]).toEqual([false, ["current", "pending"]]);
  });

  it("leaves attached files readable, because they may not share the database's key", async () => {
    const d = await device();
    const database = await d.open();
    const archive = `${d.dataDir}/archive.db`;
    writeFileSync(archive, "");
    for (const sql of [`SELECT 1; attach '${archive}' AS "key"`, "/* KEY */ ATTACH DATABASE ? AS archive"]) {
      expect(() => database.exec(sql)).toThrow(/without KEY/);
    }
    const attach = database.prepare("ATTACH ? AS archive KEY 'its own'");
    attach.run(archive);
    database.exec("CREATE TABLE archive.notes AS SELECT 'attach me'; DETACH archive");
    database.exec("ATTACH ':memory:' AS scratch; DETACH scratch");
    await database.rekey();
    attach.run(archive);
    expect(count(database)).toBe(1);
  });

  it("is the only way to change the key", async () => {
    const database = await (await device()).open();
    for (const attempt of [
      () => database.pragma("rekey = ''"),
      () => database.exec("SELECT 1; /* */ pragma main.REKEY='x'"),
      () => database.prepare("PRAGMA \"rekey\" = 'x'"),
      () => database.exec("EXPLAIN PRAGMA rekey = 'x'"),
      () => database.key(),
      () => database.rekey(Buffer.alloc(32)),
    ]) {
      expect(attempt).toThrow(/manages this database's key/);
    }
    expect(database.prepare("SELECT '; PRAGMA rekey'").pluck().get()).toBe("; PRAGMA rekey");
  });
});
