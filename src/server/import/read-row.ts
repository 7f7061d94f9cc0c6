/** Turns a row into a licence, by the rules that issuing one follows. */
import { z } from "zod";
import { LeaseholdError } from "../../platform/errors.ts";
import { type JsonObject, parseObject } from "../../platform/json.ts";
import { isDate } from "../../protocol/dates.ts";
import { issueInput } from "../licensing/licenses/input.ts";
import type { License } from "../licensing/licenses/license.ts";
import { draftLicense } from "../licensing/licenses/terms.ts";
import { quoted, type Reading, readCount } from "./cell.ts";
import type { ColumnName, RowError } from "./columns.ts";
import { type DateOrder, readExpiry } from "./date-cell.ts";
import type { Row } from "./table.ts";

const date = z.string().refine(isDate, "must be a date, written YYYY-MM-DD");
const rowInput = issueInput.extend({
  status: z.enum(["ACTIVE", "SUSPENDED", "REVOKED"]),
  issue_date: date.optional(),
  package_expiry: z.record(z.string(), date).optional(),
  term: z
    .strictObject({
      last_day: date,
      package_dates: z.record(z.string(), date),
      outlasting: z.array(z.string()),
    })
    .optional(),
});

/** The field of a licence that each column fills. */
const FIELDS = {
  customer: "customer",
  packages: "packages",
  machines: "max_machines",
  expires: "expiry_date",
  license_key: "license_key",
  status: "status",
} as const;
const NAMED_COLUMNS = Object.keys(FIELDS) as (keyof typeof FIELDS)[];

const STATUSES = new Map([
  ["", "ACTIVE"],
  ["active", "ACTIVE"],
  ["expired", "ACTIVE"],
  ["suspended", "SUSPENDED"],
  ["revoked", "REVOKED"],
]);

export function readRow(
  row: Row<ColumnName>,
  order: DateOrder | undefined,
  now: number,
): License | RowError[] {
  const error = (message: string, column?: ColumnName): RowError => ({ row: row.number, column, message });
  const shapeError = isTotal(row)
    ? "This looks like a row of totals, not a licence. Delete it."
    : row.shapeError;
  if (shapeError) return [error(shapeError)];

  const errors: RowError[] = [];
  const take = <Value>(column: ColumnName, reading: Reading<Value>): Value | undefined => {
    if ("value" in reading) return reading.value;
    errors.push(error(reading.problem, column));
    return undefined;
  };
  const fields = { ...take("leasehold_terms", readTerms(row.cells.leasehold_terms)) };
  const readings = readCells(row.cells, order);
  for (const column of NAMED_COLUMNS) fields[FIELDS[column]] = take<unknown>(column, readings[column]);
  if (errors.length > 0) return errors;

  const parsed = rowInput.safeParse(fields);
  if (!parsed.success) return parsed.error.issues.map((issue) => error(...explain(issue, row)));
  try {
    const { status, issue_date, package_expiry = {}, term, ...input } = parsed.data;
    const license = draftLicense(input, now);
    return { ...license, status, package_expiry, term, issue_date: issue_date ?? license.issue_date };
  } catch (refusal) {
    if (refusal instanceof LeaseholdError) return [error(refusal.message)];
    throw refusal;
  }
}

function isTotal({ cells }: Row<ColumnName>): boolean {
  return /^(grand |sub)?(total|sum)s?:?$/i.test(cells.customer ?? "") && !cells.packages;
}

function readCells(
  cells: Row<ColumnName>["cells"],
  order: DateOrder | undefined,
): Record<keyof typeof FIELDS, Reading<unknown>> {
  const { customer = "", packages = "", machines = "", expires = "", license_key, status = "" } = cells;
  const names = packages.match(/[^\s,;|]+/g);
  const known = STATUSES.get(status.toLowerCase());
  return {
    customer: customer ? { value: plainName(customer) } : { problem: "It is empty. Name the customer." },
    packages: names ? { value: names } : { problem: "It is empty. Name at least one package." },
    machines: readCount(machines),
    expires: readExpiry(expires, order),
    license_key: /^\d[.,]\d+E\+\d+$/.test(license_key ?? "")
      ? {
          problem:
            "A spreadsheet has rounded this key as a number. Format the column as text, and enter it again.",
        }
      : { value: license_key || undefined },
    status: known
      ? { value: known }
      : {
          problem: `${quoted(status)} is not active, suspended or revoked. To ignore the column, rename it.`,
        },
  };
}

/** Without the line breaks, padding and look-alike spaces that a cell picks up. */
export function plainName(cell: string): string {
  return cell
    .normalize("NFC")
    .replace(/[\s\0]+/g, (gap) => (/^[ \u3000]+$/.test(gap) ? gap : " "))
    .trim();
}

function readTerms(cell: string | undefined): Reading<JsonObject> {
  const value = parseObject(cell || "{}");
  return value
    ? { value }
    : { problem: "It is not the JSON that an export writes. Restore it, or leave the cell empty." };
}

function explain({ path, message }: z.core.$ZodIssue, { cells }: Row<ColumnName>): [string, ColumnName] {
  const column = NAMED_COLUMNS.find((name) => FIELDS[name] === path[0]);
  if (!column) return [`${[...path.map(String), message].join(": ").slice(0, 200)}.`, "leasehold_terms"];
  // A key is a credential, and is not repeated in an error.
  const subject = column === "license_key" ? "It" : quoted(cells[column] ?? "");
  return [
    message.startsWith("must") ? `${subject} ${message}.` : `${subject} is not allowed. ${message}.`,
    column,
  ];
}
