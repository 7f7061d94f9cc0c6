/** All of a file's licences are stored, or none. */

import { z } from "zod";
import { LeaseholdError } from "../../platform/errors.ts";
import { dateOf } from "../../protocol/dates.ts";
import { licenseId } from "../../protocol/license-key.ts";
import { writeOperation } from "../auth/operation.ts";
import { insertLicenses } from "../licensing/licenses/insert.ts";
import { lockChosenKeys, regeneratedLicenseIds } from "../licensing/licenses/keys.ts";
import type { License } from "../licensing/licenses/license.ts";
import { licenseFromRow } from "../licensing/licenses/queries.ts";
import type { Context } from "../runtime/context.ts";
import { auditRow } from "../runtime/context.ts";
import type { RowError } from "./columns.ts";
import { COLUMN_NAMES, COLUMNS, type ColumnName, describeRowError } from "./columns.ts";
import type { DateOrder } from "./date-cell.ts";
import { DATE_ORDERS } from "./date-cell.ts";
import { decodeSpreadsheet } from "./encoding.ts";
import { plainName, readRow } from "./read-row.ts";
import { type Row, readTable } from "./table.ts";
import { cellsOf } from "./write-row.ts";

const ERRORS_IN_DETAILS = 1000;
const ROWS_AT_ONCE = 500;

const importResult = z.object({
  dry_run: z.boolean(),
  imported: z.number().describe("In a dry run, how many would be."),
  unchanged: z.number().describe("Rows whose licence the server already has, with the same terms."),
  warnings: z.array(z.string()),
  licenses: z.array(
    z.object({
      row: z.number(),
      license_key: z.string().nullable().describe("Null in a dry run, where the row gives none."),
      customer: z.string(),
      packages: z.array(z.string()),
      max_machines: z.number(),
      expiry_date: z.string(),
    }),
  ),
});

export type ImportResult = z.output<typeof importResult>;

interface Entry {
  row: Row<ColumnName>;
  license: License;
}

async function importCsv(
  context: Context,
  csv: string,
  { dry_run, date_order }: { dry_run: boolean; date_order?: DateOrder | undefined },
): Promise<ImportResult> {
  const now = context.clock.now();
  const { rows, ignoredColumns } = readTable(csv, COLUMNS);
  const { entries, errors } = readRows(rows, date_order, now);
  await lockChosenKeys(context);
  const stored = await storedLicenses(context, entries);
  const conflicts = entries.flatMap((entry) => conflictsOf(entry, stored.get(entry.license.license_key)));
  refuseErrors([...errors, ...conflicts]);

  const fresh = entries.filter(({ license }) => !stored.has(license.license_key));
  if (!dry_run) await store(context, fresh, now);
  return {
    dry_run,
    imported: fresh.length,
    unchanged: stored.size,
    warnings:
      rows.length === 0 ? ["The file has a header and no rows."] : warningsAbout(fresh, ignoredColumns, now),
    licenses: fresh.map(({ row, license }) => ({
      ...license,
      row: row.number,
      license_key: dry_run && !row.cells.license_key ? null : license.license_key,
    })),
  };
}

function readRows(
  rows: Row<ColumnName>[],
  order: DateOrder | undefined,
  now: number,
): { entries: Entry[]; errors: RowError[] } {
  const byId = new Map<string, Entry>();
  const errors: RowError[] = [];
  for (const row of rows) {
    const read = readRow(row, order, now);
    const twin = Array.isArray(read) ? undefined : byId.get(read.id)?.row.number;
    if (Array.isArray(read)) errors.push(...read);
    else if (twin)
      errors.push({ row: row.number, column: "license_key", message: `Row ${twin} has the same key.` });
    else byId.set(read.id, { row, license: read });
  }
  return { entries: [...byId.values()], errors };
}

function* batches<Item>(items: Item[]): Generator<Item[]> {
  for (let start = 0; start < items.length; start += ROWS_AT_ONCE)
    yield items.slice(start, start + ROWS_AT_ONCE);
}

/** The licences that the server already has, by the key that the row gives. */
async function storedLicenses(context: Context, entries: Entry[]): Promise<Map<string, License>> {
  const keys = entries.filter(({ row }) => row.cells.license_key).map(({ license }) => license.license_key);
  const stored = new Map<string, License>();
  for (const batch of batches(keys)) {
    const regenerated = await regeneratedLicenseIds(context, batch);
    const idOf = (key: string): string => regenerated.get(key) ?? licenseId(key);
    const rows = await context.db
      .selectFrom("licenses")
      .selectAll()
      .where("id", "in", batch.map(idOf))
      .execute();
    const byId = new Map(rows.map((row) => [row.id, row]));
    for (const key of batch) {
      const row = byId.get(idOf(key));
      if (row) stored.set(key, licenseFromRow(row));
    }
  }
  return stored;
}

/** An import never changes a licence: an old file would undo every renewal and revocation since. */
function conflictsOf({ row, license }: Entry, stored: License | undefined): RowError[] {
  if (!stored) return [];
  const [given, held] = [license, { ...stored, customer: plainName(stored.customer) }].map(cellsOf);
  const isStated = (column: ColumnName): boolean => column === "expires" || Boolean(row.cells[column]);
  const column = COLUMN_NAMES.find((name) => isStated(name) && given?.[name] !== held?.[name]);
  if (!column) return [];
  const message =
    "A licence with this key exists already, and differs here. Change it with `license update`.";
  return [{ row: row.number, column, message }];
}

function refuseErrors(errors: RowError[]): void {
  if (errors.length === 0) return;
  errors.sort((a, b) => a.row - b.row);
  const count = errors.length === 1 ? "an error" : `${errors.length} errors`;
  const [first] = errors.map(describeRowError);
  throw new LeaseholdError(
    "INVALID_SPREADSHEET",
    `The file has ${count}, so nothing was imported. ${first}`,
    {
      remedy: "Correct the file, and import all of it again.",
      details: { error_count: errors.length, errors: errors.slice(0, ERRORS_IN_DETAILS) },
    },
  );
}

async function store(context: Context, entries: Entry[], now: number): Promise<void> {
  // A millisecond apart, so that lists and exports keep the file's order.
  const licenses = entries.map(({ license }, index) => {
    const created_at = now - (entries.length - 1 - index);
    return { ...license, created_at, updated_at: created_at };
  });
  await insertLicenses(context, licenses);
  // Written directly, and not as events: each licence gets its record, and webhooks get one message in all.
  for (const batch of batches(licenses)) {
    const records = batch.map(({ id, license_key, customer, packages, max_machines, expiry_date, status }) =>
      auditRow(context, {
        action: "license.imported",
        target: license_key,
        licenseId: id,
        details: { customer, packages, max_machines, expiry_date, status },
      }),
    );
    await context.db.insertInto("audit").values(records).execute();
  }
}

function warningsAbout(entries: Entry[], ignoredColumns: string[], now: number): string[] {
  const today = dateOf(now);
  const about = (what: string, applies: (entry: Entry) => boolean): string[] => {
    const rows = entries.filter(applies).map(({ row }) => row.number);
    const more = rows.length > 5 ? ` and ${rows.length - 5} more` : "";
    return rows.length === 0 ? [] : [`${what}: row ${rows.slice(0, 5).join(", ")}${more}.`];
  };
  return [
    ...(ignoredColumns.length > 0 ? [`Columns that are not read: ${ignoredColumns.join(", ")}.`] : []),
    ...about("No date, so it never expires", ({ row }) => !row.cells.expires),
    ...about("Expired already", ({ license }) => license.expiry_date < today),
  ];
}

export const importLicenses = writeOperation({
  summary: "Issue the licences in a CSV file: all of them, or none",
  scopes: ["licenses:write", "license-keys:read"],
  needsClock: true,
  input: z
    .strictObject({
      csv: z.string().optional().describe("The file's text."),
      csv_base64: z.string().optional().describe("The file's bytes, for the server to decode."),
      encoding: z.string().max(40).optional().describe("Of the bytes, if neither Unicode nor Windows-1252."),
      date_order: z.enum(DATE_ORDERS).optional(),
      dry_run: z.boolean().default(false),
    })
    .refine(
      (input) => (input.csv === undefined) !== (input.csv_base64 === undefined),
      "It needs either csv or csv_base64",
    ),
  output: importResult,
  run(context, { csv, csv_base64 = "", encoding, ...options }) {
    const bytes = csv === undefined ? Buffer.from(csv_base64, "base64") : Buffer.from(csv);
    return importCsv(context, decodeSpreadsheet(bytes, csv === undefined ? encoding : undefined), options);
  },
  audit: (_input, { dry_run, imported, unchanged }) =>
    dry_run || imported === 0
      ? undefined
      : { action: "license.file_imported", details: { imported, unchanged } },
});
