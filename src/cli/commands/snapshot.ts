import { type Command, Option } from "commander";
import { openSnapshotsOn, type Snapshots } from "../../database/snapshots/store.ts";
import type { Conflict, SyncResult } from "../../database/snapshots/sync.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { httpUrl } from "../../platform/settings/kinds.ts";
import { printable } from "../../platform/text.ts";
import { MAX_SNAPSHOT_BYTES } from "../../protocol/snapshots.ts";
import { argumentOrInput, databaseSystem, rekeyIfTime } from "../database.ts";
import { type DeviceOptions, VENDOR_FLAG } from "../device.ts";
import { parsedAs, subcommand } from "../options.ts";
import { print, table } from "../output.ts";

interface Options extends DeviceOptions {
  server?: string;
  disposable?: boolean;
  prefer?: "local" | "remote";
}

export function define(command: Command): void {
  const add = (usage: string, summary: string): Command =>
    subcommand(command, usage, summary)
      .option("--server <url>", "the server, with a token in LEASEHOLD_ACCOUNT_TOKEN", parsedAs(httpUrl))
      .option(
        "--disposable",
        "start afresh if the store cannot be read, even with no server to rehydrate from",
      )
      .option(...VENDOR_FLAG);

  add("put <key> <json>", "save a snapshot on this device (- reads it from standard input)").action(
    async (key: string, argument: string, options: Options) => {
      // The input may be UTF-16, which takes up to twice as many bytes as the stored value.
      const json = await argumentOrInput(argument, "snapshot", 2 * MAX_SNAPSHOT_BYTES + 8);
      await withSnapshots(options, (snapshots) => {
        snapshots.putJson(key, json.trim());
        return printEdit(options, snapshots, key);
      });
    },
  );

  add("get <key>", "print a snapshot's value").action((key: string, options: Options) =>
    withSnapshots(options, (snapshots) => {
      process.stdout.write(`${snapshots.getJson(key) ?? notFound(key)}\n`);
    }),
  );

  add("delete <key>", "delete a snapshot").action((key: string, options: Options) =>
    withSnapshots(options, (snapshots) => {
      if (!snapshots.delete(key)) notFound(key);
      return printEdit(options, snapshots, key);
    }),
  );

  add("list", "list the snapshots on this device").action((options: Options) =>
    withSnapshots(options, (snapshots) => {
      const entries = snapshots.list();
      const rows = entries.map(({ key, synced, value }) => [
        key,
        synced ? "yes" : "no",
        JSON.stringify(value),
      ]);
      print(options, entries, table([["KEY", "SYNCED", "VALUE"], ...rows]));
    }),
  );

  add("sync", "exchange changes with the server")
    .addOption(new Option("--prefer <side>", "which value wins a conflict").choices(["local", "remote"]))
    .action((options: Options) =>
      withSnapshots(options, async (snapshots) => {
        const result = await snapshots.sync();
        print(options, result, describe(result));
      }),
    );

  add("conflicts", "list the local values that lost a conflict").action((options: Options) =>
    withSnapshots(options, (snapshots) => {
      const conflicts = snapshots.conflicts();
      print(options, conflicts, conflictTable(conflicts));
    }),
  );

  add("sign-out", "hide the account's snapshots, and go on anonymously").action((options: Options) =>
    withSnapshots(options, (snapshots) => {
      snapshots.signOut();
      print(options, { account: null }, "Signed out.");
    }),
  );
}

async function withSnapshots(options: Options, work: (snapshots: Snapshots) => unknown): Promise<void> {
  const { system, device } = await databaseSystem(options);
  const { disposable, prefer } = options;
  const snapshots = await openSnapshotsOn(system, {
    server: options.server ?? device.settings.agent.server_url ?? device.vendor?.file.server_url,
    token: process.env.LEASEHOLD_ACCOUNT_TOKEN?.trim() || undefined,
    onConflict: prefer && ((conflict) => conflict[prefer]),
    disposable,
    autoRekey: false,
  });
  try {
    await work(snapshots);
    await rekeyIfTime(snapshots.database);
  } finally {
    await snapshots.close();
  }
}

/** An in-memory store is lost when the command exits, so its edits must be synced now. */
async function printEdit(options: Options, snapshots: Snapshots, key: string): Promise<void> {
  const synced = snapshots.database.memory && snapshots.account !== undefined;
  if (synced) await snapshots.sync();
  print(options, { key, synced }, "");
}

function notFound(key: string): never {
  throw new LeaseholdError("SNAPSHOT_NOT_FOUND", `There is no snapshot ${printable(key)} on this device.`, {
    remedy: "If another device wrote it, run `leasehold snapshot sync` first.",
  });
}

function describe({ pulled, pushed, conflicts }: SyncResult): string {
  const counts = `Pulled ${pulled}, pushed ${pushed}.`;
  return conflicts.length === 0 ? counts : `${counts} These were in conflict:\n${conflictTable(conflicts)}`;
}

function conflictTable(conflicts: Conflict[]): string {
  const shown = (value: unknown): string => JSON.stringify(value) ?? "(deleted)";
  const rows = conflicts.map(({ key, local, remote }) => [key, shown(local), shown(remote)]);
  return table([["KEY", "LOCAL", "REMOTE"], ...rows]);
}
