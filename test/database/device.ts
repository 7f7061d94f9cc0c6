import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import Sqlite from "better-sqlite3-multiple-ciphers";
import { onTestFinished } from "vitest";
import { type Database, type DatabaseOptions, openOn } from "../../src/database/database.ts";
import type { DatabaseEvent } from "../../src/database/index.ts";
import type { SnapshotOptions } from "../../src/database/snapshots/replica.ts";
import { openSnapshotsOn } from "../../src/database/snapshots/store.ts";
import { locateSystem, type System } from "../../src/database/system.ts";
import { sha256 } from "../../src/platform/hash.ts";
import { silentLog } from "../../src/platform/log.ts";
import type { SettingsInput } from "../../src/platform/settings/index.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { temporaryDirectory } from "../support/temporary.ts";

export const SECRET = "the patient's diagnosis";
export const SETTLED_FILES = ["app.db", "app.json"];

export type Device = Awaited<ReturnType<typeof device>>;

/** A data directory with real files and a real keystore, on a fake clock. Its `system` may be changed. */
export async function device({ dataDir = temporaryDirectory(), settings = {} as SettingsInput } = {}) {
  const clock = new FakeClock();
  const slept: number[] = [];
  const events: DatabaseEvent[] = [];
  const steps: Record<string, () => unknown> = {};
  const warnings: string[] = [];
  const system: System = {
    ...(await locateSystem({ dataDir, settings, log: silentLog })),
    clock,
    random: () => 0.5,
    sleep: async (delay) => void slept.push(delay),
    log(level, message, fields) {
      if (level === "warn") warnings.push(message);
      if (message === "rekey step") steps[String(fields?.step)]?.();
    },
  };
  const directory = join(dataDir, "databases");
  const file = join(directory, "app.db");
  const keystore = await system.keystore("app", true);
  const onEvent = (event: DatabaseEvent) => void events.push(event);
  const closedAtEnd = (database: Database) => onTestFinished(() => database.close().closed);

  const open = async (options: DatabaseOptions = {}) => {
    const database = await openOn(system, "app", { onEvent, ...options });
    closedAtEnd(database);
    return database;
  };

  return {
    ...{ dataDir, directory, file, system, clock, keystore, slept, events, warnings, open },
    /** Callbacks by the name of the rekey step at which they run. */
    steps,
    eventNames: () => events.map(({ event }) => event.replace("resume_local_", "")),
    key: async () => (await keystore.get("current")) as Buffer,
    files: () => readdirSync(directory).sort(),
    /** Not for use while the database is open: reading a file drops this process's locks on it. */
    digest: () => sha256(readFileSync(file)),

    /** Leaves a closed database with `rows` notes. */
    async seed(rows = 50) {
      const database = await open();
      fill(database, rows);
      await database.close().closed;
    },

    async snapshots(options: SnapshotOptions = {}) {
      const snapshots = await openSnapshotsOn(system, { name: "app", onEvent, ...options });
      closedAtEnd(snapshots.database);
      return snapshots;
    },
  };
}

export function fill(database: Database, rows = 50): void {
  database.exec("CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, body TEXT)");
  const insert = database.prepare("INSERT INTO notes (body) VALUES (?)");
  database.transaction(() => {
    for (let row = 0; row < rows; row++) insert.run(SECRET.repeat(40));
  })();
}

export function count(database: Pick<Database, "prepare">): unknown {
  return database.prepare("SELECT count(*) FROM notes").pluck().get();
}

/** Another program's connection, keyed as the manual says. */
export function foreignConnection(file: string, key: Buffer) {
  const connection = new Sqlite(file, { fileMustExist: true });
  onTestFinished(() => void connection.close());
  return connection.exec(`PRAGMA cipher = 'sqlcipher'; PRAGMA legacy = 4; PRAGMA kdf_iter = 210000;
    PRAGMA key = '${key.toString("hex")}'`);
}
