import type { Command } from "commander";
import { systemDisk } from "../../platform/disk.ts";
import { replaceFile } from "../../platform/durable.ts";
import { hasCode, messageOf, toLeaseholdError } from "../../platform/errors.ts";
import { oneOf } from "../../platform/settings/kinds.ts";
import { printable } from "../../platform/text.ts";
import type { AdminApi } from "../../server/api/admin/types.ts";
import { DATE_ORDERS } from "../../server/import/date-cell.ts";
import type { ImportResult } from "../../server/import/import.ts";
import { streamExport } from "../../server/import/whole-export.ts";
import {
  describeColumns,
  explainRefusal,
  type MappingOptions,
  mappingFrom,
  withMappingFlags,
} from "../licensing/import-mapping.ts";
import { fileWriter } from "../licensing/output-file.ts";
import { parsedAs } from "../options.ts";
import { print, table } from "../output.ts";
import { LONG_TIMEOUT, type VendorOptions, vendorCommand, withAdmin } from "../vendor/admin.ts";
import { importSummary, readImportFile } from "../vendor/import-io.ts";
import { importLicenseFiles, namesLicenseFiles } from "../vendor/import-license-files.ts";

/** A server holds a reply whole, so it is asked for a longer list in pages. */
const LISTED_AT_ONCE = 10_000;

interface ImportOptions extends VendorOptions, MappingOptions {
  dryRun?: boolean;
  repeat?: boolean;
  dateOrder?: (typeof DATE_ORDERS)[number];
  encoding?: string;
}

export function defineSpreadsheet(command: Command): void {
  withMappingFlags(
    vendorCommand(
      command,
      "import <file>",
      "issue the licences in a CSV file, in licence files, or in a folder",
    ),
  )
    .option("--dry-run", "check the file and show what it would issue")
    .option("--repeat", "issue the rows without a key again, although the file was imported before")
    .option("--date-order <order>", "how to read 01/02/2030: dmy or mdy", parsedAs(oneOf(DATE_ORDERS)))
    .option("--encoding <name>", "such as windows-1251, if the file is neither Unicode nor Windows-1252")
    .allowExcessArguments()
    .action((path: string, options: ImportOptions, { args }: Command) =>
      namesLicenseFiles(args) ? importLicenseFiles(args, options) : importFile(path, options),
    );

  vendorCommand(command, "export [file]", "write every licence as CSV, to a file or to standard output")
    .option("-o, --output <file>", "another way to name the file")
    .action((file: string | undefined, options: VendorOptions & { output?: string }) =>
      exportTo(options.output ?? file, options),
    );
}

async function importFile(path: string, options: ImportOptions): Promise<void> {
  const { dryRun: dry_run, dateOrder: date_order, encoding, repeat } = options;
  const input = {
    csv_base64: (await readImportFile(path)).toString("base64"),
    dry_run,
    date_order,
    encoding,
    repeat,
    mapping: mappingFrom(options),
  };
  async function send(admin: AdminApi): Promise<ImportResult> {
    // A dry run has no pages, so a program that reads its JSON gets the whole list at once.
    const limit = dry_run && options.json ? undefined : LISTED_AT_ONCE;
    const result = await admin("POST /license-import", { ...input, limit }).catch((error: unknown) => {
      // A server of an earlier release does not know the field.
      if (!hasCode(error, "BAD_REQUEST") || !messageOf(error).includes('"limit"')) throw error;
      return admin("POST /license-import", input);
    });
    return withAllLicenses(admin, result);
  }
  const result = await withAdmin(options, send, LONG_TIMEOUT).catch(explainRefusal);
  process.stderr.write(describeColumns(result.columns));
  for (const warning of result.warnings) process.stderr.write(`warning: ${printable(warning)}\n`);
  print(options, result, options.json ? "" : summarize(result));
}

async function withAllLicenses(admin: AdminApi, result: ImportResult): Promise<ImportResult> {
  const { import_id, imported } = result;
  if (!import_id || result.licenses.length === imported) return result;
  const licenses: ImportResult["licenses"] = [];
  for (let cursor: string | null = "0"; cursor !== null; ) {
    const page: { items: typeof licenses; next: string | null } = await admin("GET /license-import", {
      import_id,
      cursor,
    });
    licenses.push(...page.items);
    cursor = page.next;
  }
  return { ...result, licenses: licenses.sort((a, b) => a.row - b.row) };
}

function summarize(result: ImportResult): string {
  const { imported, imported_before, licenses } = result;
  const summary = importSummary(result, "licence");
  if (imported === 0)
    return imported_before ? `${summary} --repeat issues rows without a key again.` : summary;
  const showsStatus = licenses.some(({ status }) => status === "SUSPENDED" || status === "REVOKED");
  const headings = ["KEY", "CUSTOMER", "PACKAGES", "MACHINES", "EXPIRES", ...(showsStatus ? ["STATUS"] : [])];
  const rows = licenses.map((made) => [
    made.license_key,
    made.customer,
    made.packages,
    made.max_machines,
    made.expiry_date,
    ...(showsStatus ? [made.status] : []),
  ]);
  const more = imported > rows.length ? `\nand ${imported - rows.length} more, which --json lists` : "";
  return `${table([headings, ...rows])}${more}\n\n${summary}`;
}

async function exportTo(output: string | undefined, options: VendorOptions): Promise<void> {
  const stream = (write: (csv: string) => unknown): Promise<number> =>
    withAdmin(options, (admin) => streamExport((cursor) => admin("GET /license-export", { cursor }), write));
  if (output !== undefined && output !== "-") {
    const count = await exportToFile(output, stream);
    print(options, { count, output }, `Wrote ${count} ${count === 1 ? "licence" : "licences"} to ${output}.`);
  } else if (options.json) {
    const parts: string[] = [];
    const count = await stream((csv) => parts.push(csv));
    print(options, { count, csv: parts.join("") }, "");
  } else {
    await stream((csv) => new Promise((resolve) => process.stdout.write(csv, resolve)));
  }
}

async function exportToFile(
  path: string,
  stream: (write: (csv: string) => unknown) => Promise<number>,
): Promise<number> {
  // This refuses a path that is not a plain file, or cannot be written.
  fileWriter(path);
  let count = 0;
  // Only its owner may read the file, since it holds every licence key.
  await replaceFile(
    systemDisk,
    path,
    async (file) => {
      count = await stream((csv) => file.writeFile(csv));
    },
    { mode: 0o600 },
  ).catch((error: unknown) => {
    throw toLeaseholdError(error, `write ${path}`);
  });
  return count;
}
