import type { ColumnName } from "./columns.ts";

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
