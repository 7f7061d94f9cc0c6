import { z } from "zod";
import { adminRoute } from "../api/admin/route.ts";
import { newestFirst, readPage } from "../licenses/keyset.ts";
import type { LicenseRow } from "../licenses/tables.ts";
import { licenseFromRow } from "../licensing/licenses/queries.ts";
import { PAGING } from "../runtime/paging.ts";
import type { ServerModule } from "../subject.ts";
import { COLUMN_NAMES, MAX_IMPORT_BYTES } from "./columns.ts";
import { DATE_ORDERS } from "./date-cell.ts";
import { decodeSpreadsheet } from "./encoding.ts";
import { csvLine } from "./formula.ts";
import { importLicenses, importResult } from "./import.ts";
import { cellsOf } from "./write-row.ts";

/** Without it, Excel takes UTF-8 for the local legacy encoding. */
const BYTE_ORDER_MARK = "\uFEFF";

const importRoute = adminRoute({
  method: "POST",
  path: "/license-import",
  summary: "Issue the licences in a CSV file: all of them, or none",
  role: "support",
  needsClock: true,
  bodyLimit: 1.5 * MAX_IMPORT_BYTES,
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
    return importLicenses(
      context,
      decodeSpreadsheet(bytes, csv === undefined ? encoding : undefined),
      options,
    );
  },
  audit: (_input, { dry_run, imported, unchanged }) =>
    dry_run || imported === 0
      ? undefined
      : { action: "license.file_imported", details: { imported, unchanged } },
});

const exportPage = z.object({
  csv: z.string().describe("The pages, joined, are the file. The first has the header."),
  count: z.number(),
  next: z.string().nullable(),
});

const exportRoute = adminRoute({
  method: "GET",
  path: "/license-export",
  summary: "Write the licences as CSV, oldest first, a page at a time",
  role: "read-only",
  input: z.strictObject({ ...PAGING, limit: PAGING.limit.default(1000) }),
  output: exportPage,
  async run(context, paging) {
    const all = context.db.selectFrom("licenses").selectAll();
    const { items, next } = await readPage(all, { ...newestFirst("licenses"), direction: "asc" }, paging);
    const lines = items
      .map(({ place: _, ...row }: LicenseRow & { place?: unknown }) => cellsOf(licenseFromRow(row)))
      .map((cells) => csvLine(COLUMN_NAMES.map((name) => cells[name])));
    if (!paging.cursor) {
      lines.unshift(BYTE_ORDER_MARK, csvLine(COLUMN_NAMES));
      await context.audit({ action: "license.exported" });
    }
    return { csv: lines.join(""), count: items.length, next };
  },
});

export const subject: ServerModule = { name: "spreadsheet", routes: [importRoute, exportRoute] };
