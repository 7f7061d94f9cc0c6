import { copyFileSync, existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import Sqlite from "better-sqlite3-multiple-ciphers";
import type { Database } from "../../src/database/database.ts";
import { sha256 } from "../../src/platform/hash.ts";
import { temporaryDirectory } from "../support/temporary.ts";

export const PASSPHRASE = "correct 'horse' é";

/** One round of key derivation keeps a test quick. */
export const sqlcipher = (version: number, more = "PRAGMA kdf_iter = 1;") =>
  `PRAGMA cipher = 'sqlcipher'; PRAGMA legacy = ${version}; ${more} PRAGMA key = "${PASSPHRASE}";`;

export const EVERYTHING = `
  PRAGMA foreign_keys = OFF; PRAGMA user_version = 41; PRAGMA application_id = -7; BEGIN;
  CREATE TABLE notes (id INTEGER PRIMARY KEY AUTOINCREMENT, body TEXT COLLATE NOCASE, owner REFERENCES gaps (x));
  CREATE TABLE gaps (x UNIQUE ON CONFLICT IGNORE, twice AS (x * 2), kept AS (x + 1) STORED);
  CREATE TABLE "odd ""name""; --" (rowid TEXT, "a b" ANY) STRICT;
  CREATE TABLE pairs (a, b, PRIMARY KEY (b DESC, a)) WITHOUT ROWID;
  CREATE TABLE source (value);
  CREATE INDEX short ON notes (length(body)) WHERE owner IS NULL;
  CREATE VIRTUAL TABLE search USING fts5 (body, content = notes, content_rowid = id);
  CREATE VIRTUAL TABLE old_search USING fts4 (body);
  CREATE VIRTUAL TABLE boxes USING rtree (id, low, high);
  CREATE TRIGGER indexed AFTER INSERT ON notes BEGIN INSERT INTO search (rowid, body) VALUES (new.id, new.body); END;
  CREATE VIEW owned AS SELECT * FROM notes WHERE owner;
  INSERT INTO notes VALUES (1, 'grüße 😀', 404), (2, hex(zeroblob(9000)), NULL), (900, 'deleted', NULL);
  DELETE FROM notes WHERE id = 900;
  INSERT INTO search (search) VALUES ('rebuild');
  INSERT INTO gaps (rowid, x) VALUES (-5, 1), (77, 2);
  INSERT INTO "odd ""name""; --" (_rowid_, rowid, "a b") VALUES (12, 'text', '007');
  INSERT INTO pairs VALUES (1, 2), (3, 4);
  INSERT INTO source (rowid, value) VALUES (3, 9223372036854775807), (6, 0.1), (9, x'00ff'), (12, 'a' || char(0) || 'b');
  INSERT INTO old_search VALUES ('older words');
  INSERT INTO boxes VALUES (1, 0, 1);
  ANALYZE; COMMIT;`;

/** Returns the header fields, the schema and every stored row, apart from Leasehold's own table. */
export function contentOf(database: Pick<Database, "prepare" | "pragma">, own = "leasehold_meta") {
  const all = (sql: string) => database.prepare<[], unknown[]>(sql).raw().safeIntegers().all();
  const schema = all(
    `SELECT name, type, rootpage > 0, sql FROM sqlite_schema WHERE name != '${own}' ORDER BY name`,
  );
  const rows = schema
    .filter(([, type, stored]) => type === "table" && stored)
    .map(([name, , , sql]) => {
      const rowid = /WITHOUT ROWID/.test(String(sql)) ? "" : "_rowid_,";
      return all(`SELECT ${rowid} * FROM "${String(name).replaceAll('"', '""')}"`);
    });
  const header = ["user_version", "application_id", "encoding", "auto_vacuum"].map((name) =>
    database.pragma(name),
  );
  return { header, schema, rows };
}

/**
 * Makes another program's database, and returns its files as a crash would leave them after `sql`, and then
 * `unfinished`. `content` is what was committed.
 */
export function foreignFile(sql: string, unfinished = "") {
  const live = join(temporaryDirectory(), "live.db");
  const file = join(temporaryDirectory(), "it's old.db");
  const connection = new Sqlite(live).unsafeMode();
  connection.function("shout", { deterministic: true }, shout).exec(sql);
  const content = contentOf(connection, "");
  connection.exec(unfinished);
  for (const suffix of ["", "-wal", "-shm", "-journal"]) {
    if (existsSync(live + suffix)) copyFileSync(live + suffix, file + suffix);
  }
  connection.close();
  const digests = () =>
    readdirSync(dirname(file)).map((name) => [name, sha256(readFileSync(join(dirname(file), name)))]);
  return { file, content, digests };
}

export const shout = (text: unknown) => String(text).toUpperCase();
