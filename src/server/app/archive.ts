/** A backup is an SQLite database, whichever engine it came from, compressed and checksummed by gzip. */
import { createReadStream, createWriteStream } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { createGunzip, createGzip } from "node:zlib";
import { systemDisk } from "../../platform/disk.ts";
import { replaceFile } from "../../platform/durable.ts";
import { codeOf, LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import type { Context } from "../runtime/context.ts";
import { writeFacts } from "../runtime/facts.ts";
import { migrate } from "../store/migrate.ts";
import { sqlitePath } from "../store/open.ts";
import { connectSqlite, openSqlite } from "../store/sqlite.ts";
import { inTransaction, using } from "../store/store.ts";
import { transfer } from "../store/transfer.ts";

export const BACKUP_VERSION = 1;

const GZIP_MAGIC = "1f8b";
const SQLITE_MAGIC = "SQLite format 3\0";

/** Gives `work` the path of a database file, in a private directory that is removed afterwards. */
export async function withScratchFile<T>(parent: string, work: (path: string) => Promise<T>): Promise<T> {
  const directory = await mkdtemp(join(parent, ".leasehold-")).catch((error: unknown) => {
    throw toLeaseholdError(error, `write in ${parent}`);
  });
  try {
    return await work(join(directory, "server.db"));
  } finally {
    await rm(directory, { recursive: true, force: true });
  }
}

/** Writes the database as it is at one moment, while the server goes on. */
export async function pack(
  context: Context,
  scratch: string,
  path: string,
  created_at: number,
): Promise<void> {
  await (context.engine === "sqlite" ? snapshotSqlite : snapshotPostgres)(context, scratch);
  await using(openSqlite(scratch), (copy) =>
    writeFacts(copy, { backup: { version: BACKUP_VERSION, created_at } }),
  );
  await replaceFile(systemDisk, path, (file) =>
    pipeline(createReadStream(scratch), createGzip({ level: 1 }), async (chunks) => {
      for await (const chunk of chunks) await file.writeFile(chunk);
    }),
  );
}

async function snapshotSqlite({ dataDir }: Context, scratch: string): Promise<void> {
  const database = await connectSqlite(sqlitePath(dataDir));
  try {
    database.prepare("vacuum into ?").run(scratch);
  } finally {
    database.close();
  }
}

function snapshotPostgres({ db, engine }: Context, scratch: string): Promise<number> {
  return using(openSqlite(scratch), async (copy) => {
    await migrate(copy);
    return db
      .transaction()
      .setIsolationLevel("repeatable read")
      .execute((from) => inTransaction(copy, (to) => transfer({ engine, db: from }, to)));
  });
}

export async function isArchive(path: string): Promise<boolean> {
  return (await buffer(createReadStream(path, { end: 1 }))).toString("hex") === GZIP_MAGIC;
}

export function notABackup(path: string): LeaseholdError {
  return new LeaseholdError("NOT_A_SERVER_BACKUP", `${path} is not a whole backup of a Leasehold server.`, {
    remedy: "Use a file that `leasehold server backup` wrote. Nothing was changed.",
  });
}

export async function unpack(path: string, scratch: string): Promise<void> {
  async function* checked(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    let first = true;
    for await (const chunk of chunks) {
      if (first && chunk.toString("latin1", 0, SQLITE_MAGIC.length) !== SQLITE_MAGIC) throw notABackup(path);
      first = false;
      yield chunk;
    }
  }
  try {
    await pipeline(
      createReadStream(path),
      createGunzip(),
      checked,
      createWriteStream(scratch, { mode: 0o600 }),
    );
  } catch (error) {
    throw codeOf(error)?.startsWith("Z_") ? notABackup(path) : toLeaseholdError(error, `unpack ${path}`);
  }
}
