/** The jobs that copy a database into a new file under another key. */
import { type Connection, quoted } from "./driver.ts";
import type { Job } from "./job.ts";
import { metaTableOf, rotationTimeSql } from "./meta.ts";

/** What a copy must know about the original beforehand. */
export interface Traits {
  encoding: string;
  metaTable: string;
}

export interface CopySource extends Traits {
  path: string;
  /** A passphrase or a raw key. Empty for a plaintext file. */
  key: string;
}

/** An empty file, and the key that it will have. */
export type CopyTarget = Pick<Job, "path" | "key">;

export function traitsOf(connection: Connection): Traits {
  const encoding = String(connection.prepare("SELECT * FROM pragma_encoding").pluck().get());
  return { encoding, metaTable: metaTableOf(connection) };
}

/**
 * Attaches the original as `source`. SQLite requires both files to have one encoding. The key is given as a
 * blob, because text would reach the cipher in that encoding.
 */
export function attachSql({ path, key, encoding }: CopySource): string {
  return `PRAGMA encoding = ${quoted(encoding)};
    ATTACH ${quoted(path)} AS source KEY x'${Buffer.from(key).toString("hex")}';`;
}

/**
 * Copies the database as it is at one moment. The driver has no `sqlcipher_export`. A key in the URI of
 * `VACUUM INTO` would do, but becomes part of a file's name unless the addon was loaded with URIs enabled,
 * which a library cannot ensure. Without one, the target takes the key of the main database. So the empty
 * target is opened as main, and the source attached.
 */
export function copyJob(source: CopySource, target: CopyTarget): Job {
  return { ...target, sql: `${attachSql(source)} VACUUM source INTO ${quoted(target.path)}` };
}

/** Records when the copy got its key, puts it in WAL mode, and checks its integrity. */
export function finishJob({ metaTable }: Traits, target: CopyTarget, now: number): Job {
  const sql = `PRAGMA synchronous = FULL; BEGIN; ${rotationTimeSql(metaTable, now)} COMMIT; PRAGMA journal_mode = WAL`;
  return { ...target, sql, check: true };
}
