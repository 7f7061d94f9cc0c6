/** What an import reads, and how it reports on a file. The command and the console use this file, so it imports nothing. */

export const MAX_IMPORT_BYTES = 32 * 1024 * 1024;

export const REQUIRED_COLUMNS = ["customer", "packages", "machines", "expires"] as const;
/** An export fills in the last two, so that a revoked licence or a trial is imported again as what it was. */
export const OPTIONAL_COLUMNS = ["license_key", "status", "leasehold_terms"] as const;

/** The columns of an export. */
export const COLUMN_NAMES = [...REQUIRED_COLUMNS, ...OPTIONAL_COLUMNS];
export type ColumnName = (typeof COLUMN_NAMES)[number];

/** Columns of yes and no, which other products have in place of a status. */
export const FLAGS = [
  "refunded",
  "disputed",
  "dispute_won",
  "cancelled",
  "disabled",
  "enabled",
  "revoked",
] as const;

/** All that a column of a file can be read as. `recurrence` marks a subscription. */
export const ROLES = [...COLUMN_NAMES, "recurrence", ...FLAGS] as const;
export type Role = (typeof ROLES)[number];

/** As a product's packages in a mapping, this leaves the product's rows out. */
export const LEAVE_OUT = "-";

/** A result lists these in `columns`, and a refusal in `details.columns`. */
export interface FoundColumn {
  heading: string;
  read_as: Role | null;
}

/** A refused import lists these in `details.errors`. */
export interface RowError {
  /** As the spreadsheet numbers it. */
  row: number;
  column?: Role | undefined;
  message: string;
  /** Set if the error belongs to a question. */
  value?: string | undefined;
}

/** A value whose meaning a mapping has to give. A refused import lists these in `details.questions`. */
export interface Question {
  column: Role;
  /** Empty for empty cells, and for a column that the file lacks. */
  value: string;
  message: string;
  /** The first row that has it, and how many do. Absent for a column that the file lacks. */
  rows?: { first: number; count: number };
}

/** The `details` of `INVALID_SPREADSHEET`. */
export interface RefusalDetails {
  columns?: FoundColumn[];
  errors?: RowError[];
  questions?: Question[];
}

export function describeRowError({ row, column, message }: RowError): string {
  return `Row ${row}${column ? `, ${column}` : ""}: ${message}`;
}
