/** Finds the table in CSV as spreadsheets save it: any separator, titles above it, blank rows within. */
import { CsvError, parse } from "csv-parse/sync";
import { invalidSpreadsheet } from "./encoding.ts";
import { unescapeFormula } from "./formula.ts";

const MAX_ROWS = 100_000;
const MAX_LINES = 2 * MAX_ROWS;
const MAX_TITLE_ROWS = 50;
const LONGEST_LINE = 64 * 1024;
const ROWS_AT_ONCE = 100;
const CHARACTERS_AT_ONCE = 16 * 1024;
/** Of the separators that end a line, this many are kept beyond the last column that is read. */
const PADDING_KEPT = 16;
const BLANK_LINE = /^[\s,;|\0\cZ]*$/;
const SEPARATORS = [",", ";", "\t", "|"];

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
  shapeError?: string | undefined;
}

export interface Table<Name extends string> {
  rows: Row<Name>[];
  ignoredColumns: string[];
}

interface Header<Name> {
  separator: string;
  /** The line that it is on, from zero. */
  line: number;
  /** How many cells it has, empty ones included. */
  width: number;
  named: { name: Name; index: number }[];
  ignoredColumns: string[];
}

/**
 * Reads the table a few rows at a time. Each part that it yields has cost little work, so that the caller can let other
 * requests run. For that reason, some parts have no rows.
 */
export function* scanTable<Name extends string>(
  text: Iterable<string>,
  columns: Columns<Name>,
): Generator<Table<Name>> {
  const lines = splitLines(text);
  const top: string[] = [];
  const candidates: Header<Name>[] = [];
  while (top.length <= MAX_TITLE_ROWS) {
    const { done, value: line } = lines.next();
    if (done) break;
    if (line !== undefined) {
      candidates.push(...SEPARATORS.map((separator) => asHeader(line, top.length, separator, columns)));
      top.push(line);
    }
    yield { rows: [], ignoredColumns: [] };
  }
  const header = chooseHeader(candidates, columns);
  const { ignoredColumns } = header;
  let [number, count] = [header.line + 2, 0];
  for (const records of readRecords(concat(top.slice(header.line + 1), lines), header)) {
    do {
      const rows = records
        .splice(0, ROWS_AT_ONCE)
        .flatMap((record) => toRow(record, number++, header, columns) ?? []);
      count += rows.length;
      if (count > MAX_ROWS) throw tooManyRows();
      yield { rows, ignoredColumns };
    } while (records.length > 0);
  }
}

/** Reads a small table whole. */
export function readTable<Name extends string>(text: Iterable<string>, columns: Columns<Name>): Table<Name> {
  const parts = [...scanTable(text, columns)];
  return { rows: parts.flatMap(({ rows }) => rows), ignoredColumns: parts.at(-1)?.ignoredColumns ?? [] };
}

function* concat<Item>(...lists: Iterable<Item>[]): Generator<Item> {
  for (const list of lists) yield* list;
}

function tooManyRows(): Error {
  return invalidSpreadsheet(`The file has over ${MAX_ROWS} rows.`, "Split it, and import each part.");
}

/** Yields each line up to the last one that is not blank, and `undefined` after each piece of the text. */
function* splitLines(text: Iterable<string>): Generator<string | undefined, void> {
  // A sheet that was formatted to its last row is saved with a million rows of bare separators.
  let blanks: string[] = [];
  let [unfinished, count] = ["", 0];
  for (const piece of concat(text, ["\n"])) {
    // A carriage return that ends a piece may be the first half of a line ending.
    const lines = (unfinished + piece).split(/\r\n|\n|\r(?!$)/);
    unfinished = lines.pop() ?? "";
    for (const line of lines) {
      refuseLongLine(line, ++count);
      if (BLANK_LINE.test(line)) {
        if (count <= MAX_LINES) blanks.push(line);
        continue;
      }
      if (count > MAX_LINES) throw tooManyRows();
      yield* blanks;
      blanks = [];
      // Old programs end a file with a NUL or Ctrl-Z.
      yield line.slice(0, lengthWithout(line, "\0\x1a"));
    }
    refuseLongLine(unfinished, count + 1);
    yield undefined;
  }
}

function refuseLongLine(line: string, number: number): void {
  if (line.length <= LONGEST_LINE) return;
  throw invalidSpreadsheet(`Line ${number} is over ${LONGEST_LINE} characters.`, "Is this a CSV file?");
}

/** The length of a line without any of these characters at its end. */
function lengthWithout(line: string, characters: string): number {
  let end = line.length;
  while (end > 0 && characters.includes(line.charAt(end - 1))) end--;
  return end;
}

function chooseHeader<Name extends string>(
  candidates: Header<Name>[],
  { required }: Columns<Name>,
): Header<Name> {
  const lacking = ({ named }: Header<Name>): Name[] =>
    required.filter((name) => !named.some((column) => column.name === name));
  const [best] = candidates.toSorted((a, b) => lacking(a).length - lacking(b).length);
  const remedy = `Start the table with a row that names its columns: ${required.join(", ")}.`;
  if (!best) throw invalidSpreadsheet("The file is empty.", remedy);
  if (lacking(best).length === required.length)
    throw invalidSpreadsheet("The file has no header row.", remedy);
  if (lacking(best).length > 0) {
    const missing = lacking(best).join(", ");
    throw invalidSpreadsheet(`The header, in row ${best.line + 1}, is missing: ${missing}.`, remedy);
  }
  const names = best.named.map(({ name }) => name);
  const twice = names.find((name, index) => names.indexOf(name) !== index);
  if (twice) throw invalidSpreadsheet(`The header has two columns for ${twice}.`, "Remove or rename one.");
  return best;
}

function asHeader<Name extends string>(
  text: string,
  line: number,
  separator: string,
  { required, optional, synonyms }: Columns<Name>,
): Header<Name> {
  const unpadded = text.slice(0, lengthWithout(text, separator));
  const [record = []] = parse(unpadded, { ...dialect(separator), skip_records_with_error: true });
  const spellings = record.map(normalizeHeading);
  const present = new Set(spellings);
  const nameOf = new Map([
    // Beside a "customer" column, "company" is just another column.
    ...Object.entries(synonyms).filter(([, name]) => !present.has(normalizeHeading(name))),
    ...[...required, ...optional].map((name) => [normalizeHeading(name), name] as const),
  ]);
  const names = spellings.map((spelling) => nameOf.get(spelling));
  return {
    separator,
    line,
    width: record.length + text.length - unpadded.length,
    named: names.flatMap((name, index) => (name ? [{ name, index }] : [])),
    ignoredColumns: record
      .map((heading) => heading.trim())
      .filter((heading, index) => heading && !names[index]),
  };
}

function normalizeHeading(heading: string): string {
  return heading
    .normalize("NFKC")
    .toLowerCase()
    .replace(/[^\p{L}\d]/gu, "")
    .replace("licence", "license");
}

function dialect(delimiter: string) {
  return {
    delimiter,
    record_delimiter: "\n",
    // Trimming would swallow the separator itself in a file of tabs.
    trim: delimiter !== "\t",
    relax_quotes: true,
    relax_column_count: true,
    max_record_size: LONGEST_LINE,
  };
}

/** Parses the lines below the header in groups. A quoted cell that runs past the end of a group is carried over. */
function* readRecords(lines: Iterable<string | undefined>, header: Header<string>): Generator<string[][]> {
  const { separator, named } = header;
  const padding = (named.at(-1)?.index ?? 0) + PADDING_KEPT;
  let group: string[] = [];
  let [size, nextRow] = [0, header.line + 2];
  const parseGroup = (isLast: boolean): string[][] => {
    const records: string[][] = [];
    let linesRead = 0;
    const on_record = (record: string[], { lines }: { lines: number }): null => {
      records.push(record);
      linesRead = lines;
      return null;
    };
    try {
      parse(group.join(""), { ...dialect(separator), on_record });
      linesRead = group.length;
    } catch (error) {
      if (!(error instanceof CsvError)) throw error;
      if (isLast || error.code !== "CSV_QUOTE_NOT_CLOSED") throw unclosedQuote(nextRow + records.length);
    }
    [group, size, nextRow] = [group.slice(linesRead), 0, nextRow + records.length];
    return records;
  };
  for (const line of lines) {
    if (line === undefined) {
      yield [];
      continue;
    }
    // A sheet that was formatted to its last column is saved with 16,000 separators in each line.
    const unpadded = `${line.slice(0, lengthWithout(line, separator) + padding)}\n`;
    group.push(unpadded);
    size += unpadded.length;
    if (size >= CHARACTERS_AT_ONCE || group.length === ROWS_AT_ONCE) yield parseGroup(false);
  }
  yield parseGroup(true);
}

function unclosedQuote(row: number): Error {
  return invalidSpreadsheet(
    `Row ${row} has a quotation mark that is not closed at the end of its cell.`,
    'Put the whole cell in quotes and double each quote within it: "The ""Best"" Shop".',
  );
}

/** Undefined for an empty row. */
function toRow<Name extends string>(
  raw: string[],
  number: number,
  { named, width, separator }: Header<Name>,
  { required }: Columns<Name>,
): Row<Name> | undefined {
  const record = raw.map((cell) => unescapeFormula(cell).trim());
  if (record.every((cell) => cell === "")) return undefined;
  const cells: Partial<Record<Name, string>> = {};
  for (const { name, index } of named) cells[name] = record[index];
  const absent = required.find((name) => cells[name] === undefined);
  if (absent) return { number, cells, shapeError: `The row ends before its ${absent} column.` };
  if (record.slice(width).every((cell) => cell === "")) return { number, cells };
  const within = separator === "\t" ? "a tab" : `"${separator}"`;
  return {
    number,
    cells,
    shapeError: `The row has more cells than the header. Quote any cell that holds ${within}.`,
  };
}
