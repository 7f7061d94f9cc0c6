import { createReadStream } from "node:fs";
import { buffer } from "node:stream/consumers";
import type { Command } from "commander";
import { LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import { oneOf } from "../../platform/settings/kinds.ts";
import { printable } from "../../platform/text.ts";
import type { AdminApi } from "../../server/api/admin/types.ts";
import type { RowError } from "../../server/import/columns.ts";
import { describeRowError, MAX_IMPORT_BYTES } from "../../server/import/columns.ts";
import { DATE_ORDERS } from "../../server/import/date-cell.ts";
import type { ImportResult } from "../../server/import/import.ts";
import { wholeExport } from "../../server/import/whole-export.ts";
import { fileWriter } from "../licensing/output-file.ts";
import { parsedAs } from "../options.ts";
import { print, table } from "../output.ts";
import { type VendorOptions, vendorCommand, withAdmin } from "../vendor/admin.ts";

/** An import that the command gave up on would still be stored, and running it again would issue it twice. */
const PATIENT = { network: { timeout: "10m" } };

interface ImportOptions extends VendorOptions {
  dryRun?: boolean;
  dateOrder?: (typeof DATE_ORDERS)[number];
  encoding?: string;
}

export function defineSpreadsheet(command: Command): void {
  vendorCommand(command, "import <file>", "issue the licences in a CSV file: all of them, or none")
    .option("--dry-run", "check the file and show what it would issue")
    .option("--date-order <order>", "how to read 01/02/2030: dmy or mdy", parsedAs(oneOf(DATE_ORDERS)))
    .option("--encoding <name>", "such as windows-1251, if the file is neither Unicode nor Windows-1252")
    .action(importFile);

  vendorCommand(command, "export [file]", "write every licence as CSV, to a file or to standard output")
    .option("-o, --output <file>", "another way to name the file")
    .action((file: string | undefined, options: VendorOptions & { output?: string }) =>
      exportTo(options.output ?? file, options),
    );
}

async function importFile(path: string, options: ImportOptions): Promise<void> {
  const { dryRun: dry_run, dateOrder: date_order, encoding } = options;
  const input = { csv_base64: (await readBytes(path)).toString("base64"), dry_run, date_order, encoding };
  const send = (admin: AdminApi): Promise<ImportResult> => admin("POST /license-import", input);
  const result = await withAdmin(options, send, PATIENT).catch(listRowErrors);
  for (const warning of result.warnings) process.stderr.write(`warning: ${printable(warning)}\n`);
  print(options, result, options.json ? "" : summarize(result));
}

async function readBytes(path: string): Promise<Buffer> {
  const bytes = await buffer(createReadStream(path, { end: MAX_IMPORT_BYTES })).catch((error: unknown) => {
    throw toLeaseholdError(error, `read ${path}`);
  });
  if (bytes.length <= MAX_IMPORT_BYTES) return bytes;
  throw new LeaseholdError("FILE_TOO_LARGE", `${path} is over ${MAX_IMPORT_BYTES} bytes.`, {
    remedy: "Split it, and import each part.",
  });
}

/** The error's own message has room for the first alone. */
function listRowErrors(error: unknown): never {
  const errors =
    error instanceof LeaseholdError ? (error.details?.errors as RowError[] | undefined) : undefined;
  if (errors && errors.length > 1) {
    for (const rowError of errors) process.stderr.write(`${printable(describeRowError(rowError))}\n`);
  }
  throw error;
}

function summarize({ dry_run, imported, unchanged, licenses }: ImportResult): string {
  const count = `${imported} ${imported === 1 ? "licence" : "licences"}`;
  const kept = unchanged > 0 ? ` ${unchanged} already there, unchanged.` : "";
  const summary = dry_run
    ? `Would import ${count}.${kept} Nothing was changed.`
    : `Imported ${count}.${kept}`;
  if (imported === 0) return summary;
  const rows = licenses.map((made) => [
    made.license_key,
    made.customer,
    made.packages,
    made.max_machines,
    made.expiry_date,
  ]);
  return `${table([["KEY", "CUSTOMER", "PACKAGES", "MACHINES", "EXPIRES"], ...rows])}\n\n${summary}`;
}

async function exportTo(output: string | undefined, options: VendorOptions): Promise<void> {
  // For its owner's eyes only, since it holds every licence key.
  const write = output === undefined || output === "-" ? undefined : fileWriter(output, 0o600);
  const { parts, count } = await withAdmin(options, (admin) =>
    wholeExport((cursor) => admin("GET /license-export", { cursor })),
  );
  const csv = parts.join("");
  await write?.(csv);
  if (write)
    print(options, { count, output }, `Wrote ${count} ${count === 1 ? "licence" : "licences"} to ${output}.`);
  else if (options.json) print(options, { count, csv }, "");
  else process.stdout.write(csv);
}
