import { z } from "zod";
import { readOperation } from "../auth/operation.ts";
import type { LicenseRow } from "../licensing/licenses/queries.ts";
import { licenseFromRow } from "../licensing/licenses/queries.ts";
import { newestFirst, PAGING, readPage } from "../runtime/paging.ts";
import { COLUMN_NAMES } from "./columns.ts";
import { csvLine } from "./formula.ts";
import { cellsOf } from "./write-row.ts";

/** Without it, Excel takes UTF-8 for the local legacy encoding. */
const BYTE_ORDER_MARK = "\uFEFF";

const exportPage = z.object({
  csv: z.string().describe("The pages, joined, are the file. The first has the header."),
  count: z.number(),
  next: z.string().nullable(),
});

export const exportLicenses = readOperation({
  summary: "Write the licences as CSV, oldest first, a page at a time",
  scopes: ["licenses:read", "license-keys:read"],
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
