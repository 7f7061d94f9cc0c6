import type { Columns } from "./table.ts";

export const MAX_IMPORT_BYTES = 32 * 1024 * 1024;

const REQUIRED = ["customer", "packages", "machines", "expires"] as const;
/** An export fills in the last two, so that a revoked licence or a trial is imported again as what it was. */
const OPTIONAL = ["license_key", "status", "leasehold_terms"] as const;

export const COLUMN_NAMES = [...REQUIRED, ...OPTIONAL];
export type ColumnName = (typeof COLUMN_NAMES)[number];

export const COLUMNS: Columns<ColumnName> = {
  required: REQUIRED,
  optional: OPTIONAL,
  synonyms: {
    customername: "customer",
    package: "packages",
    maxmachines: "machines",
    seats: "machines",
    expiry: "expires",
    expirydate: "expires",
    expirationdate: "expires",
    key: "license_key",
  },
};

/** A refused import lists these in `details.errors`. */
export interface RowError {
  /** As the spreadsheet numbers it. */
  row: number;
  column?: ColumnName | undefined;
  message: string;
}

export function describeRowError({ row, column, message }: RowError): string {
  return `Row ${row}${column ? `, ${column}` : ""}: ${message}`;
}
