/** Checks a file's rows, a batch at a time, and decides which of them are new licences. */

import { LeaseholdError } from "../../platform/errors.ts";
import { dateOf } from "../../protocol/dates.ts";
import { licenseId } from "../../protocol/license-key.ts";
import { keysInUse } from "../licensing/licenses/insert.ts";
import { regeneratedLicenseIds } from "../licensing/licenses/keys.ts";
import type { License } from "../licensing/licenses/license.ts";
import { licenseFromRow } from "../licensing/licenses/queries.ts";
import type { Store } from "../store/store.ts";
import { COLUMN_NAMES, type ColumnName, describeRowError, type RowError } from "./columns.ts";
import type { DateOrder } from "./date-cell.ts";
import type { EarlierImport } from "./history.ts";
import { plainName, readRow } from "./read-row.ts";
import type { Row } from "./table.ts";
import { cellsOf } from "./write-row.ts";

const ERRORS_IN_DETAILS = 1000;
const ROWS_IN_WARNING = 5;

export interface Entry {
  row: Row<ColumnName>;
  license: License;
}

/** The entries of one batch, by what is to become of them. */
export interface Comparison {
  fresh: Entry[];
  unchanged: Entry[];
  errors: RowError[];
}

export interface ImportSummary {
  imported: number;
  unchanged: number;
  warnings: string[];
  imported_before: EarlierImport | null;
}

export interface ReviewOptions {
  now: number;
  dateOrder: DateOrder | undefined;
  repeat: boolean;
  earlier: EarlierImport | null;
  rowCount: number;
  ignoredColumns: string[];
}

export class Review {
  readonly #options: ReviewOptions;
  readonly #rowOfId = new Map<string, number>();
  readonly #errors: RowError[] = [];
  readonly #endless = new RowList("No date, so it never expires");
  readonly #expired = new RowList("Expired already");
  readonly #count = { read: 0, errors: 0, imported: 0, unchanged: 0, notRepeated: 0 };

  constructor(options: ReviewOptions) {
    this.#options = options;
  }

  get hasErrors(): boolean {
    return this.#count.errors > 0;
  }

  /** Returns the rows that are valid in themselves, and notes the errors of the others. */
  read(rows: Row<ColumnName>[]): Entry[] {
    const { now, dateOrder, rowCount } = this.#options;
    return rows.flatMap((row) => {
      // A millisecond apart, so that lists and exports keep the file's order.
      const created_at = now - rowCount + ++this.#count.read;
      const license = readRow(row, dateOrder, now);
      if (Array.isArray(license)) return this.#noteErrors(license);
      const earlierRow = this.#rowOfId.get(license.id) ?? this.#rowOfId.get(license.license_key);
      if (earlierRow)
        return this.#noteErrors([
          { row: row.number, column: "license_key", message: `Row ${earlierRow} has the same key.` },
        ]);
      if (hasKey({ row })) this.#rowOfId.set(license.id, row.number);
      return [{ row, license: { ...license, created_at, updated_at: created_at } }];
    });
  }

  /** Compares entries with the server's licences. It notes nothing, because its transaction may be run again. */
  async compare(store: Store, entries: Entry[]): Promise<Comparison> {
    const { earlier, repeat } = this.#options;
    const keys = entries.filter(hasKey).map(({ license }) => license.license_key);
    const inUse = await keysInUse(store, keys);
    const stored = await storedLicenses(store, [...inUse]);
    const comparison: Comparison = { fresh: [], unchanged: [], errors: [] };
    for (const entry of entries) {
      const key = entry.license.license_key;
      const conflict = inUse.has(key) && conflictOf(entry, stored.get(key));
      if (conflict) comparison.errors.push(conflict);
      else if (hasKey(entry) ? inUse.has(key) : earlier && !repeat) comparison.unchanged.push(entry);
      else comparison.fresh.push(entry);
    }
    return comparison;
  }

  note({ fresh, unchanged, errors }: Comparison): void {
    this.#noteErrors(errors);
    this.#count.imported += fresh.length;
    this.#count.unchanged += unchanged.length;
    this.#count.notRepeated += unchanged.filter((entry) => !hasKey(entry)).length;
    const today = dateOf(this.#options.now);
    for (const { row, license } of fresh) {
      if (!row.cells.expires) this.#endless.add(row.number);
      if (license.expiry_date < today) this.#expired.add(row.number);
    }
  }

  /** Throws `INVALID_SPREADSHEET` if any row had an error. */
  conclude(): ImportSummary {
    if (this.hasErrors) throw refusal(this.#errors, this.#count.errors);
    const { earlier, rowCount, ignoredColumns } = this.#options;
    const { imported, unchanged, notRepeated } = this.#count;
    const warnings = [
      rowCount === 0 && "The file has a header and no rows.",
      earlier && describeEarlier(earlier, notRepeated),
      rowCount > 0 && ignoredColumns.length > 0 && `Columns that are not read: ${ignoredColumns.join(", ")}.`,
      this.#endless.warning(),
      this.#expired.warning(),
    ].filter((warning) => typeof warning === "string");
    return { imported, unchanged, warnings, imported_before: earlier };
  }

  #noteErrors(errors: RowError[]): [] {
    this.#count.errors += errors.length;
    // Errors arrive out of order within a batch, so more are kept than will be shown.
    if (this.#errors.length < 2 * ERRORS_IN_DETAILS) this.#errors.push(...errors);
    return [];
  }
}

/** The rows that one warning applies to. */
class RowList {
  readonly #what: string;
  readonly #first: number[] = [];
  #more = 0;

  constructor(what: string) {
    this.#what = what;
  }

  add(row: number): void {
    if (this.#first.length < ROWS_IN_WARNING) this.#first.push(row);
    else this.#more++;
  }

  warning(): string | undefined {
    if (this.#first.length === 0) return undefined;
    return `${this.#what}: row ${this.#first.join(", ")}${this.#more > 0 ? ` and ${this.#more} more` : ""}.`;
  }
}

export function hasKey({ row }: Pick<Entry, "row">): boolean {
  return Boolean(row.cells.license_key);
}

/** The licences that have, or had, these keys. */
async function storedLicenses(store: Store, keys: string[]): Promise<Map<string, License | undefined>> {
  if (keys.length === 0) return new Map();
  const regenerated = await regeneratedLicenseIds(store, keys);
  const idOf = (key: string): string => regenerated.get(key) ?? licenseId(key);
  const rows = await store.db.selectFrom("licenses").selectAll().where("id", "in", keys.map(idOf)).execute();
  const byId = new Map(rows.map((row) => [row.id, licenseFromRow(row)]));
  return new Map(keys.map((key) => [key, byId.get(idOf(key))]));
}

/** An import never changes a licence: an old file would undo every renewal and revocation since. */
function conflictOf({ row, license }: Entry, stored: License | undefined): RowError | undefined {
  if (!stored) return { row: row.number, column: "license_key", message: "It is the id of another licence." };
  const [given, held] = [license, { ...stored, customer: plainName(stored.customer) }].map(cellsOf);
  const isStated = (column: ColumnName): boolean => column === "expires" || Boolean(row.cells[column]);
  const column = COLUMN_NAMES.find((name) => isStated(name) && given?.[name] !== held?.[name]);
  const message =
    "A licence with this key exists already, and differs here. An import never changes a licence.";
  return column && { row: row.number, column, message };
}

function describeEarlier({ at, actor }: EarlierImport, notRepeated: number): string {
  const when = `This file was imported on ${at.slice(0, 10)} at ${at.slice(11, 16)} UTC by ${actor}.`;
  return notRepeated > 0
    ? `${when} Its rows without a key are not issued again, unless you ask for a repeat.`
    : when;
}

function refusal(errors: RowError[], error_count: number): LeaseholdError {
  const shown = errors.toSorted((a, b) => a.row - b.row).slice(0, ERRORS_IN_DETAILS);
  const count = error_count === 1 ? "an error" : `${error_count} errors`;
  const [first] = shown.map(describeRowError);
  return new LeaseholdError(
    "INVALID_SPREADSHEET",
    `The file has ${count}, so nothing was imported. ${first}`,
    {
      remedy: "Correct the file, and import all of it again.",
      details: { error_count, errors: shown },
    },
  );
}
