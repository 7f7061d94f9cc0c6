import fc from "fast-check";
import { expect, test } from "vitest";
import { isDate } from "../../src/protocol/dates.ts";
import { COLUMNS } from "../../src/server/import/columns.ts";
import { decodeSpreadsheet } from "../../src/server/import/encoding.ts";
import { readRow } from "../../src/server/import/read-row.ts";
import { readTable } from "../../src/server/import/table.ts";

const SAMPLE = Buffer.from(
  'customer,packages,machines,expires,license_key,status,leasehold_terms\nA,p q,5,25/03/2031,K,active,"{""trial"":true}"\n"B, C",p,1,2 Jan 2030,,,\n',
);

const byte = fc.oneof(fc.constantFrom(...Buffer.from('",;\t\r\n\0 09{')), fc.nat(255));
const edits = fc.array(fc.tuple(fc.nat(SAMPLE.length), fc.nat(3), fc.array(byte, { maxLength: 3 })), {
  maxLength: 4,
});

test("a damaged file is refused, or each row gives a valid licence or a list of errors", () => {
  const seen = new Set<string>();
  const property = fc.property(edits, (changes) => {
    const bytes = [...SAMPLE];
    for (const [at, removed, added] of changes) bytes.splice(at, removed, ...added);
    let rows;
    try {
      rows = readTable(decodeSpreadsheet(Buffer.from(bytes)), COLUMNS).rows;
    } catch (error) {
      expect(error).toMatchObject({ code: "INVALID_SPREADSHEET" });
      return void seen.add("refusal");
    }
    for (const read of rows.map((row) => readRow(row, undefined, 0))) {
      seen.add(Array.isArray(read) ? "errors" : "licence");
      expect(Array.isArray(read) ? read.length > 0 : isDate(read.expiry_date) && read.max_machines > 0).toBe(
        true,
      );
    }
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
  expect([...seen].sort()).toEqual(["errors", "licence", "refusal"]);
});
