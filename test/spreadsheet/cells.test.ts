import { parse } from "csv-parse/sync";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { readCount } from "../../src/server/import/cell.ts";
import { readExpiry } from "../../src/server/import/date-cell.ts";
import { csvLine, unescapeFormula } from "../../src/server/import/formula.ts";

const problem = (text: string) => expect.objectContaining({ problem: expect.stringContaining(text) });

describe("a date", () => {
  test.each([
    "2031-03-25",
    "2031/3/25",
    "20310325",
    "2031年3月25日",
    "2031. 03. 25.",
    "２０３１-０３-２５",
    "2031-03-25 00:00:00",
    "2031-03-25T23:59:59.000Z",
    "25/03/2031",
    "3/25/2031",
    "3/25/2031 12:00 AM",
    "25.03.2031",
    "25 Mar 2031",
    "25-Mar-31",
    "March 25th, 2031",
    "Tuesday, 25 March 2031",
    "1932249599",
  ])("is read from %s", (cell) => {
    expect(readExpiry(cell)).toEqual({ value: "2031-03-25" });
  });

  test("that could be two days is refused, naming both", () => {
    expect(readExpiry("01/02/2030")).toEqual(problem("ambiguous: it could be 2030-02-01 or 2030-01-02"));
    expect(readExpiry("31/12/30")).toEqual(problem("ambiguous: its year has only two digits"));
    expect(readExpiry("47932")).toEqual(problem("serial number"));
    expect(readExpiry("1-Jan-00")).toEqual(problem("could be 2000-01-01, or FlexLM's"));
  });

  test("is no longer ambiguous once the order is known, or does not matter", () => {
    expect(readExpiry("01/02/2030", "dmy")).toEqual({ value: "2030-02-01" });
    expect(readExpiry("1/2/30", "mdy")).toEqual({ value: "2030-01-02" });
    expect(readExpiry("01.02.2030")).toEqual({ value: "2030-02-01" });
    expect(readExpiry("02/02/2030")).toEqual({ value: "2030-02-02" });
    expect(readExpiry("25/03/2031", "mdy")).toEqual(problem("not a date in mdy order"));
  });

  test.each(["2030-02-30", "31 Foo 2030", "#####", "2030", "soon", "T12:00"])(
    "is not read from %s",
    (cell) => {
      expect(readExpiry(cell)).toEqual(problem("not a date"));
    },
  );

  test.each(["", "Never", "perpetual", "permanent", "Lifetime", "1-jan-0", "01-JAN-0000"])(
    "of '%s' means no end",
    (cell) => {
      expect(readExpiry(cell)).toEqual({ value: "9999-12-31" });
    },
  );
});

describe("a count", () => {
  test.each(["1200", "1200.0", "1200,00", "1,200", "1.200", "1\u00a0200", "1'200", "1.2E+03", "１２００"])(
    "is read from %s",
    (cell) => {
      expect(readCount(cell)).toEqual({ value: 1200 });
    },
  );

  test.each(["1.5", "-1", "n/a", "#REF!", "about 5", "0x10", "1e999", "12,34"])(
    "is not read from %s",
    (cell) => {
      expect(readCount(cell)).toEqual(problem("not a whole number"));
    },
  );

  test("that could be five or five thousand is refused", () => {
    expect(readCount("5.000")).toEqual(problem("could be 5 or 5000"));
  });
});

test("no written cell starts like a formula, and each reads back as it was", () => {
  const cell = fc.string({ unit: fc.constantFrom(..."=+-@'\",;\t\r\n a1＝"), maxLength: 6 });
  const property = fc.property(fc.array(cell, { minLength: 2, maxLength: 4 }), (cells) => {
    const [written = []] = parse(csvLine(cells));
    expect(written.filter((text) => /^(\s*[=+\-@＝]|[\t\r])/.test(text))).toEqual([]);
    expect(written.map(unescapeFormula)).toEqual(cells);
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});
