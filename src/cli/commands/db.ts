import { existsSync } from "node:fs";
import type { Command } from "commander";
import { type Database, openOn } from "../../database/database.ts";
import { type Outcome, runScript } from "../../database/script.ts";
import { snapshotsAreSynced } from "../../database/snapshots/cache.ts";
import { layoutOf } from "../../database/storage/layout.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { argumentOrInput, databaseSystem, rekeyIfTime } from "../database.ts";
import { type DeviceOptions, VENDOR_FLAG } from "../device.ts";
import { subcommand } from "../options.ts";
import { fields, print, table } from "../output.ts";

const MAX_SCRIPT_BYTES = 16 * 1024 * 1024;

export function define(command: Command): void {
  subcommand(command, "status <name>", "show when the key last changed, and whether a rekey is owed")
    .option(...VENDOR_FLAG)
    .action((name: string, options: DeviceOptions) =>
      withDatabase(name, options, "existing", async (database) => {
        const status = { ...database.status(), path: database.name };
        print(options, status, fields(status));
      }),
    );

  subcommand(
    command,
    "exec <name> <sql>",
    "run SQL (- reads it from standard input), making the database if need be",
  )
    .option(...VENDOR_FLAG)
    .action(async (name: string, sql: string, options: DeviceOptions) => {
      const script = await argumentOrInput(sql, "SQL script", MAX_SCRIPT_BYTES);
      await withDatabase(name, options, "any", async (database) => {
        printOutcome(options, runScript(database, script));
        await rekeyIfTime(database);
      });
    });

  subcommand(command, "rekey <name>", "change the key now")
    .option("--in-place", "rewrite the file itself rather than a copy")
    .option(...VENDOR_FLAG)
    .action((name: string, options: DeviceOptions & { inPlace?: boolean }) =>
      withDatabase(name, options, "existing", async (database) => {
        const status = { ...(await database.rekey({ inPlace: options.inPlace })), path: database.name };
        print(options, status, `Rekeyed ${name}. The next rekey is due at ${status.due_at}.`);
      }),
    );
}

async function withDatabase(
  name: string,
  options: DeviceOptions,
  which: "existing" | "any",
  work: (database: Database) => Promise<void>,
): Promise<void> {
  const { system } = await databaseSystem(options);
  const { file } = layoutOf(system.dataDir, name);
  if (which === "existing" && !system.settings.memory_only && !existsSync(file)) {
    throw new LeaseholdError("FILE_NOT_FOUND", `There is no database ${file}.`, {
      remedy: "Check the name and --data-dir. `leasehold db exec` makes a database.",
    });
  }
  const database = await openOn(system, name, { autoRekey: false, isSynced: snapshotsAreSynced });
  await work(database).finally(() => database.close().closed);
}

function printOutcome(options: DeviceOptions, outcome: Outcome): void {
  if ("changes" in outcome) {
    const changed = { ...outcome, last_insert_rowid: jsonValue(outcome.last_insert_rowid) };
    print(options, changed, `Rows changed: ${outcome.changes}.`);
    return;
  }
  const { columns } = outcome;
  const rows = outcome.rows.map((row) => row.map(jsonValue));
  const objects = rows.map((row) => Object.fromEntries(columns.map((name, index) => [name, row[index]])));
  print(options, objects, options.json ? "" : table([columns, ...rows]));
}

/**
 * Converts values that JSON cannot represent exactly to text: a blob to an SQL literal, and a very large
 * integer to its digits.
 */
function jsonValue(value: unknown): unknown {
  if (Buffer.isBuffer(value)) return `x'${value.toString("hex")}'`;
  if (typeof value !== "bigint") return value;
  return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
}
