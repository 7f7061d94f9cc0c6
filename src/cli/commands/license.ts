import type { Command } from "commander";
import { LeaseholdError } from "../../platform/errors.ts";
import { integer, oneOf } from "../../platform/settings/kinds.ts";
import { printable, readTextFile } from "../../platform/text.ts";
import { MAX_AIR_GAP_BYTES } from "../../protocol/air-gap.ts";
import { normalizeLicenseKey } from "../../protocol/license-key.ts";
import type {
  ChangedLicense,
  IssuedLicense,
  LicenseAlert,
  LicenseDetail,
  LicenseView,
} from "../../server/licenses/views.ts";
import type { FileForMachine, MachineView } from "../../server/machines/views.ts";
import { type ConfirmOptions, confirm, YES_FLAG } from "../confirm.ts";
import {
  inDays,
  inSeconds,
  lastDay,
  type TermsOptions,
  termsFrom,
  withTermsFlags,
} from "../licensing/flags.ts";
import { fileWriter } from "../licensing/output-file.ts";
import { licenseTable, licenseText, machineTable, section } from "../licensing/text.ts";
import { parsedAs, repeated } from "../options.ts";
import { print } from "../output.ts";
import { callAdmin, listAll, type VendorOptions, vendorCommand, withAdmin } from "../vendor/admin.ts";
import { defineSpreadsheet } from "./license-spreadsheet.ts";

const MACHINES_SHOWN = 100;
const IDEMPOTENCY_FLAG = [
  "--idempotency-key <text>",
  "a repeat with the same text does nothing twice",
] as const;

type Options<Own = object> = VendorOptions & { idempotencyKey?: string } & Own;

function pathOf(typed: string, rest = ""): string {
  const key = normalizeLicenseKey(typed);
  if (key === undefined || /^\.+$/.test(key)) {
    throw new LeaseholdError("INVALID_LICENSE_KEY", "That cannot be a licence key.", {
      remedy: "`leasehold license list --search NAME` finds a customer's keys.",
    });
  }
  return `/licenses/${encodeURIComponent(key)}${rest}`;
}

function report(options: VendorOptions, license: ChangedLicense, more = ""): void {
  for (const warning of license.warnings) process.stderr.write(`leasehold: warning: ${printable(warning)}\n`);
  print(options, license, licenseText(license) + more);
}

export function define(command: Command): void {
  defineIssue(command);
  defineLookups(command);
  defineChanges(command);
  defineStatusChanges(command);
  defineFiles(command);
  defineSpreadsheet(command);
}

function defineIssue(command: Command): void {
  const issue = vendorCommand(command, "issue", "issue a licence")
    .requiredOption("--customer <name>", "who it is for")
    .requiredOption("--package <name>", "what it lets run; repeatable", repeated);
  withTermsFlags(issue)
    .option("--key <key>", "use this key, as for a licence from another system or one lost with a backup")
    .option(...IDEMPOTENCY_FLAG)
    .option("-o, --output <file>", "where to write the licence file")
    .action(async (options: Options<TermsOptions & { package: string[]; key?: string; output?: string }>) => {
      const write = options.output === undefined ? undefined : fileWriter(options.output);
      const input = { ...termsFrom(options), packages: options.package, license_key: options.key };
      const { file, ...license } = await callAdmin<IssuedLicense>(
        options,
        "POST",
        "/licenses",
        input,
        options,
      );
      await write?.(file).catch(({ code, message }: LeaseholdError) => {
        const remedy = "The licence was issued all the same: see `license list`, then `license download`.";
        throw new LeaseholdError(code, message, { remedy });
      });
      report(options, license, write ? `\n\nWrote ${options.output}.` : "");
    });
}

function defineLookups(command: Command): void {
  vendorCommand(command, "list", "list licences")
    .option("--search <text>", "the start of a key, or of any word of a customer's name")
    .option(
      "--status <status>",
      "active, suspended, revoked or expired",
      parsedAs(oneOf(["active", "suspended", "revoked", "expired"])),
    )
    .option("--expires-by <date>", "those that end on or before this day", lastDay)
    .option("--limit <count>", "at most so many", parsedAs(integer(1, 1e9)))
    .action(
      async (options: Options<{ search?: string; status?: string; expiresBy?: string; limit?: number }>) => {
        const query = {
          search: options.search,
          status: options.status?.toUpperCase(),
          expires_by: options.expiresBy,
        };
        const licenses = await withAdmin(options, (admin) =>
          listAll<LicenseView>(admin, "/licenses", query, options.limit),
        );
        print(options, licenses, licenseTable(licenses));
      },
    );

  vendorCommand(command, "show <key>", "show a licence, its machines, and those that it turned away").action(
    (key: string, options: Options) =>
      withAdmin(options, async (admin) => {
        const license = await admin<LicenseDetail>("GET", pathOf(key));
        const { license_key } = license;
        const machines = await listAll<MachineView>(admin, "/machines", { license_key }, MACHINES_SHOWN);
        const refusals = license.refusals.map(({ at, machine_id, label, message }) => [
          at,
          machine_id,
          label,
          message,
        ]);
        const text = `${licenseText(license)}\n\n${machineTable(machines)}${section("Turned away", refusals)}`;
        print(
          options,
          { ...license, machines },
          text +
            section(
              "Alerts",
              license.alerts.map(({ remedy }) => [remedy]),
            ),
        );
      }),
  );

  vendorCommand(
    command,
    "alerts",
    "list what a restored server has lost, as machines have reported it",
  ).action(async (options: Options) => {
    const { items } = await callAdmin<{ items: LicenseAlert[] }>(options, "GET", "/license-alerts");
    const rows = items.map(({ license_key, customer, remedy, lease_terms }) => [
      license_key,
      customer,
      remedy,
      lease_terms,
    ]);
    print(options, items, section("Alerts", rows).trim() || "No alerts.");
  });
}

type Edits = Partial<Record<"addPackage" | "removePackage" | "removeFeature", string[]>>;

function defineChanges(command: Command): void {
  const update = vendorCommand(command, "update <key>", "change a licence's terms")
    .option("--customer <name>", "who it is for")
    .option("--add-package <name>", "add a package; --expires is then that package's last day", repeated)
    .option("--remove-package <name>", "take a package away", repeated)
    .option("--remove-feature <name>", "take a feature away", repeated);
  withTermsFlags(update)
    .option("--no-trial", "make a trial a full licence")
    .action(async (key: string, options: Options<TermsOptions & Edits>) => {
      const {
        addPackage: add_packages,
        removePackage: remove_packages,
        removeFeature: remove_features,
      } = options;
      const input = { ...termsFrom(options), add_packages, remove_packages, remove_features };
      if (Object.values(input).every((value) => value === undefined))
        update.error("error: name something to change");
      report(options, await callAdmin(options, "PATCH", pathOf(key), input));
    });

  const renew = vendorCommand(command, "renew <key>", "move a licence's last day")
    .option("--expires <date>", "the new last day, as YYYY-MM-DD in UTC, or never", lastDay)
    .option("--for <days>", "add so many days, such as 365d; from today if it has expired", inDays)
    .option("--package <name>", "renew only this package; repeatable", repeated)
    .option(...IDEMPOTENCY_FLAG)
    .action(async (key: string, options: Options<{ expires?: string; for?: number; package?: string[] }>) => {
      if (!options.expires === !options.for) renew.error("error: give either --expires or --for");
      const input = { expiry_date: options.expires, days: options.for, packages: options.package };
      report(options, await callAdmin(options, "POST", pathOf(key, "/renew"), input, options));
    });
}

const STATUS_CHANGES = [
  ["suspend", "stop a licence until it is resumed", undefined],
  ["resume", "let a suspended licence run again", undefined],
  ["revoke", "end a licence for good", "Revoke the licence? Its machines stop, and this cannot be undone."],
] as const;

function defineStatusChanges(command: Command): void {
  for (const [verb, summary, question] of STATUS_CHANGES) {
    vendorCommand(command, `${verb} <key>`, summary)
      .option("--reason <text>", "why, for the audit trail")
      .option(...YES_FLAG)
      .action(async (key: string, options: Options<ConfirmOptions & { reason?: string }>) => {
        if (question) await confirm(options, question);
        report(
          options,
          await callAdmin(options, "POST", pathOf(key, `/${verb}`), { reason: options.reason }),
        );
      });
  }
}

function defineFiles(command: Command): void {
  vendorCommand(command, "download <key>", "write a licence's file again, with its present terms")
    .option("--sentinel", "sign it with the one key that Sentinel clients know")
    .requiredOption("-o, --output <file>", "where to write it")
    .action(
      async (
        key: string,
        { output, sentinel, ...options }: Options<{ output: string; sentinel?: boolean }>,
      ) => {
        const write = fileWriter(output);
        await write(
          (await callAdmin<{ file: string }>(options, "GET", pathOf(key, "/file"), { sentinel })).file,
        );
        print(options, { output }, `Wrote ${output}.`);
      },
    );

  vendorCommand(command, "answer <file>", "answer the request of a machine that has no network")
    .option("--valid-for <duration>", "how long its lease lasts (default: until the licence ends)", inSeconds)
    .requiredOption("-o, --output <file>", "where to write the answer")
    .action(
      async (
        path: string,
        { output, validFor, ...options }: Options<{ output: string; validFor?: number }>,
      ) => {
        const write = fileWriter(output);
        const input = {
          request: readTextFile(path, "request file", MAX_AIR_GAP_BYTES),
          valid_for_seconds: validFor,
        };
        const { file, ...answer } = await callAdmin<FileForMachine>(
          options,
          "POST",
          "/air-gap/answer",
          input,
        );
        await write(file);
        const until = answer.valid_until ? ` until ${answer.valid_until}` : "";
        print(
          options,
          { ...answer, output },
          `Wrote ${output}: ${answer.machine_id} is ${answer.status}${until}.`,
        );
      },
    );
}
