/** Finds the table in CSV as spreadsheets save it: any separator, titles above it, blank rows within. */
import { CsvError, parse } from "csv-parse/sync";
import { invalidSpreadsheet } from "./encoding.ts";
import { unescapeFormula } from "./formula.ts";

const MAX_ROWS = 100_000;
const MAX_TITLE_ROWS = 50;
const LONGEST_LINE = 64 * 1024;
const SEPARATORS = [",", ";", "\t", "|"];
const LINE_ENDS = ["\r\n", "\n", "\r"];

export interface Columns<Name extends string> {
  required: readonly Name[];
  optional: readonly Name[];
  /** Other headings that mean the same, in lower case and without spaces or punctuation. */
  synonyms: Readonly<Record<string, Name>>;
}

export interface Row<Name extends string> {
  /** As the spreadsheet numbers it. */
  number: number;
  cells: Partial<Record<Name, string>>;
  /** Why the cells cannot be matched to the columns. */
  misfit?: string | undefined;
}

export interface Table<Name extends string> {
  rows: Row<Name>[];
  ignoredColumns: string[];
}

interface Header<Name> {
  separator: string;
  /** The line that it is on, from zero. */
  line: number;
  headings: string[];
  names: (Name | undefined)[];
}

export function readTable<Name extends string>(text: string, columns: Columns<Name>): Table<Name> {
  const lines = splitLines(text);
  const header = findHeader(lines.slice(0, MAX_TITLE_ROWS + 1), columns);
  const firstRow = header.line + 2;
  const rows = readRecords(lines.slice(header.line + 1).join("\n"), header.separator, firstRow)
    .map((record, index) => ({ record: record.map((cell) => unescapeFormula(cell).trim()), index }))
    .filter(({ record }) => record.some((cell) => cell !== ""))
    .map(({ record, index }) => toRow(record, firstRow + index, header, columns));
  if (rows.length > MAX_ROWS) throw tooManyRows();
  const ignoredColumns = header.headings.filter((heading, index) => heading !== "" && !header.names[index]);
  return { rows, ignoredColumns };
}

function tooManyRows(): Error {
  return invalidSpreadsheet(`The file has over ${MAX_ROWS} rows.`, "Split it, and import each part.");
}

function splitLines(text: string): string[] {
  // A sheet that was formatted to its last row is saved with a million rows of bare separators.
  let end = text.length;
  while (end > 0 && /[\s,;|\0\cZ]/.test(text.charAt(end - 1))) end--;
  const lastLineRest = /^[,;|\t ]*/.exec(text.slice(end, end + LONGEST_LINE))?.[0] ?? "";
  const lines = (text.slice(0, end) + lastLineRest).split(/\r\n|\n|\r/, 2 * MAX_ROWS + 1);
  if (lines.length > 2 * MAX_ROWS) throw tooManyRows();
  const long = lines.findIndex((line) => line.length > LONGEST_LINE);
  if (long === -1) return lines;
  throw invalidSpreadsheet(`Line ${long + 1} is over ${LONGEST_LINE} characters.`, "Is this a CSV file?");
}

function findHeader<Name extends string>(lines: string[], columns: Columns<Name>): Header<Name> {
  const lacking = ({ names }: Header<Name>): Name[] =>
    columns.required.filter((name) => !names.includes(name));
  const [best] = lines
    .flatMap((text, line) => SEPARATORS.map((separator) => asHeader(text, line, separator, columns)))
    .sort((a, b) => lacking(a).length - lacking(b).length);
  const remedy = `Start the table with a row that names its columns: ${columns.required.join(", ")}.`;
  if (lines.every((line) => line.trim() === "")) throw invalidSpreadsheet("The file is empty.", remedy);
  if (!best || lacking(best).length === columns.required.length) {
    throw invalidSpreadsheet("The file has no header row.", remedy);
  }
  if (lacking(best).length > 0) {
    const missing = lacking(best).join(", ");
    throw invalidSpreadsheet(`The header, in row ${best.line + 1}, is missing: ${missing}.`, remedy);
  }
  const twice = best.names.find((name, index) => name && best.names.indexOf(name) !== index);
  if (twice) throw invalidSpreadsheet(`The header has two columns for ${twice}.`, "Remove or rename one.");
  return best;
}

function asHeader<Name extends string>(
  text: string,
  line: number,
  separator: string,
  { required, optional, synonyms }: Columns<Name>,
): Header<Name> {
  const [record = []] = parse(text, { ...dialect(separator), skip_records_with_error: true });
  const headings = record.map((heading) => heading.trim());
  const spellings = headings.map(bare);
  const names = spellings.map((spelling) => {
    const exact = [...required, ...optional].find((name) => bare(name) === spelling);
    const synonym = Object.hasOwn(synonyms, spelling) ? synonyms[spelling] : undefined;
    // Beside a "customer" column, "company" is just another column.
    return exact ?? (synonym && !spellings.includes(bare(synonym)) ? synonym : undefined);
  });
  return { separator, line, headings, names };
}

function bare(heading: string): string {
  return heading
    .normalize("NFKC")
    .toLowerCase()
    .replace(/[^\p{L}\d]/gu, "")
    .replace("licence", "license");
}

function dialect(delimiter: string) {
  return {
    delimiter,
    record_delimiter: LINE_ENDS,
    // Trimming would swallow the separator itself in a file of tabs.
    trim: delimiter !== "\t",
    relax_quotes: true,
    relax_column_count: true,
    max_record_size: LONGEST_LINE,
  };
}

function readRecords(text: string, separator: string, firstRow: number): string[][] {
  try {
    return parse(text, dialect(separator));
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    throw invalidSpreadsheet(
      `Row ${firstRow + Number(error.records)} has a quotation mark that is not closed at the end of its cell.`,
      'Put the whole cell in quotes and double each quote within it: "The ""Best"" Shop".',
    );
  }
}

function toRow<Name extends string>(
  record: string[],
  number: number,
  { names, headings, separator }: Header<Name>,
  { required }: Columns<Name>,
): Row<Name> {
  const cells: Partial<Record<Name, string>> = {};
  for (const [index, name] of names.entries()) if (name) cells[name] = record[index];
  const absent = required.find((name) => cells[name] === undefined);
  if (absent) return { number, cells, misfit: `The row ends before its ${absent} column.` };
  if (record.slice(headings.length).every((cell) => cell === "")) return { number, cells };
  const within = separator === "\t" ? "a tab" : `"${separator}"`;
  return {
    number,
    cells,
    misfit: `The row has more cells than the header. Quote any cell that holds ${within}.`,
  };
}
