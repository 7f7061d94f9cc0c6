/** Imports a CSV file: all of its licences are stored, or none. The file is read twice, a few rows at a time. */

import { z } from "zod";
import { longOperation, readOperation } from "../auth/operation.ts";
import { lockChosenKeys } from "../licensing/licenses/keys.ts";
import { reserveKeys } from "../licensing/licenses/reserved-keys.ts";
import type { Context } from "../runtime/context.ts";
import { pacer, restAfter } from "../runtime/pacing.ts";
import { pageSchema } from "../runtime/paging.ts";
import { completeTask, eachOutcome, readOutcomes, type TaskReceipt } from "../runtime/tasks.ts";
import { ROLES } from "./columns.ts";
import { DATE_ORDERS } from "./date-cell.ts";
import { decodeSpreadsheet } from "./encoding.ts";
import type { Layout } from "./headings.ts";
import { earlierImport, findEarlierImport, hashBytes, RowsHash, recordImport } from "./history.ts";
import { Answers, mappingInput } from "./mapping.ts";
import { KnownPackages } from "./packages-cell.ts";
import { type Comparison, type Entry, hasKey, type ImportSummary, Review } from "./review.ts";
import { scanSheet } from "./sheet.ts";
import { importTask, type ListedLicense, listed, listedLicense } from "./task.ts";

const ROWS_IN_BATCH = 64;
const ROWS_SORTED_AT_ONCE = 100 * ROWS_IN_BATCH;
/** Long rows are handed on sooner, since a task that stores nothing for some seconds counts as stalled. */
const PARTS_SORTED_AT_ONCE = 400;

const importInput = z
  .strictObject({
    csv: z.string().optional().describe("The file's text."),
    csv_base64: z.string().optional().describe("The file's bytes, for the server to decode."),
    encoding: z.string().max(40).optional().describe("Of the bytes, if neither Unicode nor Windows-1252."),
    date_order: z.enum(DATE_ORDERS).optional(),
    mapping: mappingInput.optional().describe("For another product's export."),
    limit: z
      .int()
      .min(1)
      .max(10_000)
      .optional()
      .describe("List only the first so many licences. By default, all."),
    dry_run: z.boolean().default(false),
    repeat: z
      .boolean()
      .default(false)
      .describe("Issue the rows without a key again, although the file was imported before."),
  })
  .refine(
    (input) => (input.csv === undefined) !== (input.csv_base64 === undefined),
    "It needs either csv or csv_base64",
  );

const importResult = z.object({
  dry_run: z.boolean(),
  import_id: z
    .string()
    .nullable()
    .describe("With it, `GET /license-import` lists the licences. Null in a dry run."),
  imported: z.number().describe("In a dry run, how many would be."),
  unchanged: z
    .number()
    .describe("Rows whose licence the server already has, by its key or from an earlier import of the file."),
  imported_before: earlierImport.nullable().describe("The latest earlier import of this file."),
  warnings: z.array(z.string()),
  columns: z.array(z.object({ heading: z.string(), read_as: z.enum(ROLES).nullable() })),
  licenses: z.array(listedLicense),
});

type ImportInput = z.output<typeof importInput>;
export type ImportResult = z.output<typeof importResult>;

/** A file, and what a first reading has found out about it. */
interface Upload {
  input: ImportInput;
  scan(): ReturnType<typeof scanSheet>;
  hashes: string[];
  rowCount: number;
  layout: Layout;
  known: KnownPackages;
}

export const importLicenses = longOperation({
  summary: "Issue the licences in a CSV file: all of them, or none",
  scopes: ["licenses:write", "license-keys:read"],
  needsClock: true,
  input: importInput,
  output: importResult,
  async run(context, input, receipt) {
    const upload = await surveyUpload(context, input);
    return input.dry_run ? dryRun(context, upload) : importUpload(context, upload, receipt);
  },
});

export const listImportedLicenses = readOperation({
  summary: "List the licences that an import issued, a page at a time and in no particular order",
  scopes: ["licenses:read", "license-keys:read"],
  input: z.strictObject({
    import_id: z.string().max(64),
    cursor: z
      .string()
      .regex(/^\d{1,9}$/)
      .optional()
      .describe("The `next` of the page before."),
  }),
  output: pageSchema(listedLicense),
  async run(context, { import_id, cursor = "0" }) {
    const outcomes = await readOutcomes(context, importTask, import_id, Number(cursor));
    const next = outcomes.length > 0 ? String(Number(cursor) + outcomes.length) : null;
    return { items: outcomes.flatMap(({ issued }) => issued), next };
  },
});

/** Removes the file from `input`. The route keeps that to the end, and the file can be 43 MB of text. */
function takeFile(input: ImportInput): { bytes: Buffer; encoding: string | undefined } {
  const { csv, csv_base64 = "", encoding } = input;
  input.csv = input.csv_base64 = undefined;
  return csv === undefined
    ? { bytes: Buffer.from(csv_base64, "base64"), encoding }
    : { bytes: Buffer.from(csv), encoding: undefined };
}

async function surveyUpload(context: Context, input: ImportInput): Promise<Upload> {
  const pace = pacer();
  const { bytes, encoding } = takeFile(input);
  const scan: Upload["scan"] = () => scanSheet(decodeSpreadsheet(bytes, encoding), input.mapping ?? {});
  await restAfter(bytes.length);
  const [rowsHash, known] = [new RowsHash(), new KnownPackages()];
  let layout: Layout | undefined;
  let rowCount = 0;
  for (const part of scan()) {
    for (const row of part.rows) {
      rowsHash.add(row);
      known.addFromCell(row.cells.packages);
    }
    rowCount += part.rows.length;
    layout = part.layout;
    await pace();
  }
  if (!layout) throw new Error("A file without a header was not refused.");
  await known.addFromServer(context);
  return { input, scan, hashes: [await hashBytes(bytes), rowsHash.digest()], rowCount, layout, known };
}

/** Reviews every row. `handle` compares each batch with the server's licences, and keeps what it needs of it. */
async function reviewUpload(
  context: Context,
  { input, scan, hashes, rowCount, layout, known }: Upload,
  handle: (review: Review, entries: Entry[]) => Promise<Comparison>,
): Promise<ImportSummary> {
  const earlier = await findEarlierImport(context, hashes);
  const { date_order: dateOrder, repeat, mapping = {} } = input;
  const rules = {
    now: context.clock.now(),
    dateOrder,
    answers: new Answers(mapping),
    holds: layout.packages,
    isList: mapping.split_packages ?? false,
    known,
  };
  const review = new Review({ rules, repeat, earlier, rowCount, layout });
  const pace = pacer();
  for (const entries of inBatches(scan(), review)) {
    if (entries.length > 0) review.note(await handle(review, entries));
    await pace();
  }
  return review.conclude();
}

/**
 * Yields the valid rows in batches whose ids are close together, and an empty one after each step of reading. Most
 * indexes are ordered by id, so such a batch changes far fewer pages of the database than rows in the file's order do.
 */
function* inBatches(parts: ReturnType<typeof scanSheet>, review: Review): Generator<Entry[]> {
  const waiting: Entry[] = [];
  let partsRead = 0;
  function* drain(): Generator<Entry[]> {
    partsRead = 0;
    waiting.sort((a, b) => (a.license.id < b.license.id ? -1 : 1));
    while (waiting.length > 0)
      yield waiting.splice(0, ROWS_IN_BATCH).sort((a, b) => a.row.number - b.row.number);
  }
  for (const { rows } of parts) {
    waiting.push(...review.read(rows));
    yield [];
    if (waiting.length >= ROWS_SORTED_AT_ONCE || ++partsRead >= PARTS_SORTED_AT_ONCE) yield* drain();
  }
  yield* drain();
}

/** Takes licences in any order, and keeps those of the file's first `limit` rows. */
class Listing {
  readonly #limit: number;
  readonly #licenses: ListedLicense[] = [];

  constructor(limit = Infinity) {
    this.#limit = limit;
  }

  add(license: ListedLicense): void {
    if (this.#licenses.push(license) > 2 * this.#limit) this.#trim();
  }

  async inOrder(): Promise<ListedLicense[]> {
    const pace = pacer();
    this.#trim();
    await pace();
    return this.#licenses;
  }

  #trim(): void {
    this.#licenses.sort((a, b) => a.row - b.row).splice(this.#limit);
  }
}

async function dryRun(context: Context, upload: Upload): Promise<ImportResult> {
  const listing = new Listing(upload.input.limit);
  const summary = await reviewUpload(context, upload, async (review, entries) => {
    const comparison = await review.compare(context, entries);
    for (const { row, license } of comparison.fresh) {
      listing.add({
        ...listed({ row: row.number, license }),
        license_key: hasKey({ row }) ? license.license_key : null,
      });
    }
    return comparison;
  });
  return {
    dry_run: true,
    ...summary,
    columns: upload.layout.columns,
    import_id: null,
    licenses: await listing.inOrder(),
  };
}

async function importUpload(
  context: Context,
  upload: Upload,
  receipt: TaskReceipt | undefined,
): Promise<ImportResult> {
  const { id, summary } = await completeTask(context, importTask, {
    receipt,
    stage: ({ taskId, add }) =>
      reviewUpload(context, upload, (review, entries) => {
        if (review.hasErrors) return review.compare(context, entries);
        return context.transaction(async (inner) => {
          await lockChosenKeys(inner);
          const comparison = await review.compare(inner, entries);
          const batch = comparison.fresh.map(({ row, license }) => ({
            row: row.number,
            license,
            hasNewKey: !hasKey({ row }),
          }));
          await add(inner, batch.length > 0 ? batch : undefined);
          await reserveKeys(
            inner,
            taskId,
            comparison.fresh.filter(hasKey).map(({ license }) => license.license_key),
          );
          return comparison;
        });
      }),
    async onCommit(inner, { imported }) {
      if (imported > 0) await recordImport(inner, upload.hashes, imported);
    },
  });
  const listing = new Listing(upload.input.limit);
  const lost: string[] = [];
  for await (const { issued, skipped } of eachOutcome(context, importTask, id)) {
    for (const license of issued) listing.add(license);
    for (const row of skipped)
      lost.push(`Row ${row} was not issued, because another licence took its key during the import.`);
  }
  return {
    dry_run: false,
    import_id: id,
    ...summary,
    imported: summary.imported - lost.length,
    warnings: [...summary.warnings, ...lost],
    columns: upload.layout.columns,
    licenses: await listing.inOrder(),
  };
}
