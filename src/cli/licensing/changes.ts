/** The `license` commands that make or change a licence. */
import type { Command } from "commander";
import { LeaseholdError } from "../../platform/errors.ts";
import type { ChangedLicense, IssuedLicense } from "../../server/licensing/licenses/views.ts";
import { type ConfirmOptions, confirm, YES_FLAG } from "../confirm.ts";
import { repeated } from "../options.ts";
import { print } from "../output.ts";
import { callAdmin, type VendorOptions, vendorCommand } from "../vendor/admin.ts";
import {
  inDays,
  lastDay,
  licenseArgument,
  licenseCommand,
  REASON_FLAG,
  type TermsOptions,
  termsFrom,
  withTermsFlags,
} from "./flags.ts";
import { fileWriter } from "./output-file.ts";
import { licenseText, warn } from "./text.ts";

const IDEMPOTENCY_FLAG = [
  "--idempotency-key <text>",
  "a repeat with the same text does nothing twice",
] as const;

interface IssueOptions extends VendorOptions, TermsOptions {
  customer: string;
  package: string[];
  key?: string;
  idempotencyKey?: string;
  output?: string;
}

interface UpdateOptions extends VendorOptions, TermsOptions {
  addPackage?: string[];
  removePackage?: string[];
  removeFeature?: string[];
}

interface RenewOptions extends VendorOptions {
  expires?: string;
  for?: number;
  package?: string[];
  idempotencyKey?: string;
}

interface RegenerateOptions extends VendorOptions, ConfirmOptions {
  newKey?: string;
  reason?: string;
  idempotencyKey?: string;
  output?: string;
}

function report(options: VendorOptions, license: ChangedLicense, more = ""): void {
  license.warnings.forEach(warn);
  print(options, license, licenseText(license) + more);
}

export function defineIssue(command: Command): void {
  const named = vendorCommand(command, "issue", "issue a licence")
    .requiredOption("--customer <name>", "who it is for")
    .requiredOption("--package <name>", "what it lets run; repeatable", repeated);
  withTermsFlags(named)
    .option("--key <key>", "use this key, as for a licence from another system or one lost with a backup")
    .option(...IDEMPOTENCY_FLAG)
    .option("-o, --output <file>", "where to write the licence file")
    .action(issue);
}

function issue(options: IssueOptions): Promise<void> {
  const input = {
    ...termsFrom(options),
    customer: options.customer,
    packages: options.package,
    license_key: options.key,
  };
  return reportWithFile(options, "The licence was issued", () =>
    callAdmin(options, "POST /licenses", input, options),
  );
}

/** Checks that the output file can be written, makes the change, and writes the licence file that it returns. */
async function reportWithFile(
  options: VendorOptions & { output?: string },
  outcome: string,
  change: () => Promise<IssuedLicense>,
): Promise<void> {
  const write = options.output === undefined ? undefined : fileWriter(options.output);
  const { file, ...license } = await change();
  await write?.(file).catch(({ code, message }: LeaseholdError) => {
    const remedy = `${outcome} all the same. Run \`leasehold license download ${license.id} -o FILE\`.`;
    throw new LeaseholdError(code, message, { remedy });
  });
  report(
    options,
    license,
    write
      ? `

Wrote ${options.output}.`
      : "",
  );
}

export function defineChanges(command: Command): void {
  const named = licenseCommand(command, "update", "change a licence's terms")
    .option("--customer <name>", "who it is for")
    .option("--add-package <name>", "add a package; --expires is then that package's last day", repeated)
    .option("--remove-package <name>", "take a package away", repeated)
    .option("--remove-feature <name>", "take a feature away", repeated);
  withTermsFlags(named).option("--no-trial", "make a trial a full licence").action(update);

  licenseCommand(command, "renew", "move a licence's last day")
    .option("--expires <date>", "the new last day, as YYYY-MM-DD in UTC, or never", lastDay)
    .option("--for <days>", "add so many days, such as 365d; from today if it has expired", inDays)
    .option("--package <name>", "renew only this package; repeatable", repeated)
    .option(...IDEMPOTENCY_FLAG)
    .action(renew);

  licenseCommand(command, "regenerate", "replace a leaked key; machines that hold a seat keep it")
    .option("--new-key <key>", "use this key, as after a restore (default: a random one)", licenseArgument)
    .option(...REASON_FLAG)
    .option(...IDEMPOTENCY_FLAG)
    .option("-o, --output <file>", "where to write the new licence file")
    .option(...YES_FLAG)
    .action(regenerate);
}

async function regenerate(key: string, options: RegenerateOptions): Promise<void> {
  const input = { key, new_key: options.newKey, reason: options.reason };
  await reportWithFile(options, "The key was replaced", async () => {
    await confirm(
      options,
      "Replace the key? The old key, and licence files that hold it, will activate no new machine.",
    );
    return callAdmin(options, "POST /licenses/:key/regenerate", input, options);
  });
}

async function update(key: string, options: UpdateOptions): Promise<void> {
  const input = {
    ...termsFrom(options),
    add_packages: options.addPackage,
    remove_packages: options.removePackage,
    remove_features: options.removeFeature,
  };
  if (Object.values(input).every((value) => value === undefined)) {
    throw new LeaseholdError("USAGE", "Name something to change.", { remedy: "Add --help for the flags." });
  }
  report(options, await callAdmin(options, "PATCH /licenses/:key", { key, ...input }));
}

async function renew(key: string, options: RenewOptions): Promise<void> {
  if (!options.expires === !options.for) {
    throw new LeaseholdError("USAGE", "Give either --expires DATE or --for DAYS.");
  }
  const input = { expiry_date: options.expires, days: options.for, packages: options.package };
  report(options, await callAdmin(options, "POST /licenses/:key/renew", { key, ...input }, options));
}

const STATUS_CHANGES = [
  ["suspend", "stop a licence until it is resumed", undefined],
  ["resume", "let a suspended licence run again", undefined],
  ["confirm", "after a restore, declare a licence's present terms right, and end its alert", undefined],
  ["revoke", "end a licence for good", "Revoke the licence? Its machines stop, and this cannot be undone."],
] as const;

export function defineStatusChanges(command: Command): void {
  for (const [verb, summary, question] of STATUS_CHANGES) {
    licenseCommand(command, verb, summary)
      .option(...REASON_FLAG)
      .option(...YES_FLAG)
      .action(async (key: string, options: VendorOptions & ConfirmOptions & { reason?: string }) => {
        if (question) await confirm(options, question);
        report(
          options,
          await callAdmin(options, `POST /licenses/:key/${verb}`, { key, reason: options.reason }),
        );
      });
  }
}
