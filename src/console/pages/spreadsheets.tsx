import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { RowError } from "../../server/import/columns.ts";
import { MAX_IMPORT_BYTES } from "../../server/import/columns.ts";
import type { ImportResult } from "../../server/import/import.ts";
import { wholeExport } from "../../server/import/whole-export.ts";
import { ApiError, change, get } from "../api.ts";
import { QuickAction } from "../components/action.tsx";
import { fieldText, Input, Select } from "../components/fields.tsx";
import { Form } from "../components/form.tsx";
import { Card, Page } from "../components/page.tsx";
import { type Column, Table } from "../components/table.tsx";
import { Notice } from "../components/text.tsx";
import { download, readBase64 } from "../files.ts";
import { count, daysFromToday, expiry, plural } from "../format.ts";
import { withQuery } from "../router.ts";

const ROWS_SHOWN = 100;
const DATE_ORDERS = { "": "Refuse it as ambiguous", dmy: "1 February 2030", mdy: "2 January 2030" };

const LICENSE_COLUMNS: Column<ImportResult["licenses"][number]>[] = [
  { heading: "Customer", cell: ({ customer }) => <bdi>{customer}</bdi> },
  { heading: "Key", cell: ({ license_key }) => (license_key ? <code>{license_key}</code> : "A new one") },
  { heading: "Packages", cell: ({ packages }) => <bdi>{packages.join(", ")}</bdi> },
  { heading: "Machines", end: true, cell: ({ max_machines }) => count(max_machines) },
  { heading: "Expires", end: true, cell: ({ expiry_date }) => <time>{expiry(expiry_date)}</time> },
];

const ERROR_COLUMNS: Column<RowError>[] = [
  { heading: "Row", cell: ({ row }) => row },
  { heading: "Column", cell: ({ column }) => column },
  { heading: "Problem", cell: ({ message }) => message },
];

export function ExportButton(): VNode {
  async function run(): Promise<string> {
    const whole = await wholeExport((cursor) => get(withQuery("/license-export", { cursor })));
    download(`licenses-${daysFromToday(0)}.csv`, ...whole.parts);
    return `Exported ${plural(whole.count, "licence")}.`;
  }
  return <QuickAction label="Export CSV" needs="read-only" run={run} />;
}

export function Import(): VNode {
  const [{ result, errors }, setOutcome] = useState<{ result?: ImportResult; errors?: RowError[] }>({});

  async function submit(form: FormData, button: string | undefined): Promise<void> {
    const csv_base64 = await readBase64(form.get("file") as File, MAX_IMPORT_BYTES);
    const options = { date_order: fieldText(form, "date_order"), encoding: fieldText(form, "encoding") };
    try {
      setOutcome({
        result: await change("POST", "/license-import", {
          csv_base64,
          ...options,
          dry_run: button !== "import",
        }),
      });
    } catch (error) {
      setOutcome({
        errors: error instanceof ApiError ? (error.body.details?.errors as RowError[]) : undefined,
      });
      throw error;
    }
  }

  // Importing is offered only for the file and options that have just been checked.
  const buttons = (
    <>
      <button type="submit">Check file</button>
      {result?.dry_run && result.imported > 0 && (
        <button type="submit" class="primary" data-action="import">
          Import {plural(result.imported, "licence")}
        </button>
      )}
    </>
  );
  return (
    <Page title="Import" about="Issue licences from a spreadsheet: all of its rows, or none.">
      <Card
        title="CSV file"
        about="Columns: customer, packages, machines, expires, and optionally license_key."
      >
        <Form submit={submit} buttons={buttons} onInput={() => setOutcome({})}>
          <div class="pair">
            <Input label="File" name="file" type="file" required />
            <Select label="Read 01/02/2030 as" name="date_order" options={DATE_ORDERS} />
            <Input
              label="Encoding"
              name="encoding"
              placeholder="Unicode or Western"
              hint="Or one like shift_jis."
            />
          </div>
        </Form>
      </Card>
      {errors && (
        <Card title="Errors">
          <Table items={errors} columns={ERROR_COLUMNS} keyOf={(error) => errors.indexOf(error)} empty="" />
        </Card>
      )}
      <div class="stack" aria-live="polite">
        {result && <Result result={result} />}
      </div>
    </Page>
  );
}

function Result({
  result: { dry_run, imported, unchanged, warnings, licenses },
}: {
  result: ImportResult;
}): VNode {
  const licences = plural(imported, "licence");
  return (
    <>
      <Notice
        tone={dry_run ? "quiet" : "good"}
        title={
          dry_run ? `The file would issue ${licences}. Nothing has changed yet.` : `Imported ${licences}.`
        }
      >
        {unchanged > 0 && `${count(unchanged)} already there, unchanged.`}
      </Notice>
      {warnings.map((warning) => (
        <Notice key={warning} tone="warn" title={warning} />
      ))}
      {imported > 0 && (
        <Card title={imported > ROWS_SHOWN ? `The first ${ROWS_SHOWN} licences` : "Licences"}>
          <Table
            items={licenses.slice(0, ROWS_SHOWN)}
            columns={LICENSE_COLUMNS}
            keyOf={({ row }) => row}
            empty=""
          />
        </Card>
      )}
    </>
  );
}
