import { type Command, Option } from "commander";
import { askAgent } from "../../agent/admin/client.ts";
import type { Cleanup, SecretView } from "../../agent/secrets/admin.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import type { JsonObject } from "../../platform/json.ts";
import { integer } from "../../platform/settings/kinds.ts";
import { type ConfirmOptions, confirm, YES_FLAG } from "../confirm.ts";
import { type DeviceOptions, locateDevice, VENDOR_FLAG } from "../device.ts";
import { parsedAs, subcommand } from "../options.ts";
import { print, table } from "../output.ts";
import { callAdmin, type VendorOptions, vendorCommand } from "../vendor/admin.ts";

interface Options extends DeviceOptions, VendorOptions, ConfirmOptions {
  machine?: string;
  all?: boolean;
}

export function define(command: Command): void {
  const agentOrVendorCommand = (name: string, summary: string): Command =>
    vendorCommand(command, name, summary)
      .option("--machine <id>", "act as the vendor, on this machine's secrets at the server")
      .option(...VENDOR_FLAG);

  agentOrVendorCommand("list", "show the secrets' metadata").action(list);
  agentOrVendorCommand("rotate", "replace the active secret now; it goes into grace")
    // Rotation needs no confirmation, but a script may pass --yes to every command that changes something.
    .addOption(new Option(...YES_FLAG).hideHelp())
    .action(rotate);
  agentOrVendorCommand("invalidate", "end a secret, and its tokens, for good")
    .argument("<version>", "the secret's version", (text) => readVersion(text.replace(/^v/i, "")))
    .option(...YES_FLAG)
    .action(invalidate);
  subcommand(command, "cleanup", "erase the invalidated secrets that [cleanup] no longer keeps")
    .option("--all", "erase every invalidated secret, whatever the settings say")
    .option(...VENDOR_FLAG)
    .option(...YES_FLAG)
    .action(cleanup);
  subcommand(command, "reset", "invalidate and erase every secret, then fetch a new one")
    .option(...VENDOR_FLAG)
    .option(...YES_FLAG)
    .action(reset);
}

const readVersion = parsedAs(integer(0, Number.MAX_SAFE_INTEGER));

async function callAgent<T>(options: Options, operation: string, args: JsonObject = {}): Promise<T> {
  if (options.server !== undefined) throw new LeaseholdError("USAGE", "--server needs --machine.");
  return askAgent<T>((await locateDevice(options)).dataDir, `secret.${operation}`, args);
}

function columns<Row>(rows: Row[], ...names: (keyof Row & string)[]): string {
  if (rows.length === 0) return "There are no secrets.";
  return table([
    names.map((name) => name.toUpperCase()),
    ...rows.map((row) => names.map((name) => row[name])),
  ]);
}

async function list(options: Options): Promise<void> {
  const shared = ["version", "state", "valid_until", "grace_until", "rotation_source"] as const;
  if (options.machine === undefined) {
    const secrets = await callAgent<SecretView[]>(options, "list");
    print(options, secrets, columns(secrets, ...shared, "last_used_at", "invalidation_reason"));
  } else {
    const { items } = await callAdmin(options, "GET /machines/:id/secrets", { id: options.machine });
    print(options, items, columns(items, ...shared, "tokens_until", "invalidated_by"));
  }
}

async function rotate(options: Options): Promise<void> {
  if (options.machine === undefined) {
    const secret = await callAgent<SecretView>(options, "rotate");
    print(options, secret, `Secret ${secret.version} is active until ${secret.valid_until}.`);
  } else {
    print(
      options,
      await callAdmin(options, "POST /machines/:id/secrets/rotate", { id: options.machine }),
      "The machine gets a new secret when it next calls.",
    );
  }
}

async function invalidate(version: number, options: Options): Promise<void> {
  await confirm(
    options,
    `Invalidate secret ${version}? Every token minted under it is refused from then on.`,
  );
  if (options.machine === undefined) {
    print(options, await callAgent(options, "invalidate", { version }), `Secret ${version} is invalidated.`);
  } else {
    const { items } = await callAdmin(options, "POST /machines/:id/secrets/:version/invalidate", {
      id: options.machine,
      version,
    });
    const secret = items.find((item) => item.version === version);
    print(options, secret, `Secret ${version} is invalidated. The machine learns of it when it next calls.`);
  }
}

async function cleanup(options: Options): Promise<void> {
  const args = { all: options.all };
  const plan = await callAgent<Cleanup>(options, "plan-cleanup", args);
  if (plan.erased.length > 0)
    await confirm(options, `Erase the invalidated secrets ${plan.erased.join(", ")}?`);
  const result = await callAgent<Cleanup>(options, "cleanup", args);
  const erased = result.erased.join(", ");
  print(options, result, erased ? `Erased ${erased}. Their metadata stays.` : "Nothing is due to be erased.");
}

async function reset(options: Options): Promise<void> {
  await confirm(options, "Reset this machine's secrets? Every token minted so far is refused from then on.");
  const secrets = await callAgent<SecretView[]>(options, "reset");
  print(options, secrets, "Every secret is invalidated and erased. The agent asks the server for a new one.");
}
