/** The headings are those of each product's export or API. The rows are made up. */
import { describe, expect, test } from "vitest";
import type { Mapping } from "../../src/server/import/mapping.ts";
import { testServer } from "../support/server.ts";
import { WireMachine } from "../support/wire-machine.ts";

const NEVER = "9999-12-31";
const OWN = "customer,packages,machines,expires";

const GUMROAD = `Purchase ID,Item Name,Buyer Name,Purchase Email,State,Refunded?,Fully Refunded?,Disputed?,Dispute Won?,Access Revoked?,Quantity,Recurrence,Cancellation Date,Subscription End Date,License Key,License Key Enabled?
a,Map Maker Plus,Ida,ida@example.com,OR,0,0,0,0,0,2,,,,G-PAID,1
b,Map Maker Plus,,jon@example.com,,1,0,0,0,0,1,,,,G-PART-REFUNDED,1
c,Map Maker Plus,Kim,kim@example.com,,1,1,0,0,0,1,,,,G-REFUNDED,1
d,Map Maker Plus,Lou,lou@example.com,,0,0,1,0,0,1,,,,G-DISPUTED,1
e,Map Maker Plus,Max,max@example.com,,0,0,1,1,0,1,,,,G-DISPUTE-WON,1
f,Map Maker Plus,Noa,noa@example.com,,0,0,0,0,1,1,,,,G-NO-ACCESS,1
g,Map Maker Plus,Oli,oli@example.com,,0,0,0,0,0,1,,,,G-DISABLED,0
h,Map Maker Plus,Pia,pia@example.com,,0,0,0,0,0,1,yearly,2025-02-03 10:00:00 UTC,2090-06-01,G-CANCELLED,1
i,Map Maker Plus,Raj,raj@example.com,,0,0,0,0,0,1,monthly,,,G-SUBSCRIBED,1
j,Map Maker Plus,Raj,raj@example.com,,0,0,0,0,0,1,monthly,,,G-SUBSCRIBED,1
k,Paper Atlas,Sam,sam@example.com,,0,0,0,0,0,1,,,,,
Totals,,,,,,,,,,,,,,,
`;

async function setUp() {
  const server = await testServer();
  const send = (csv: string, mapping: Mapping | undefined, dry_run: boolean) =>
    server.node.admin("POST /license-import", { csv, mapping, dry_run });
  const check = (csv: string, mapping?: Mapping) => send(csv, mapping, true);
  return {
    ...server,
    check,
    load: (csv: string, mapping?: Mapping) => send(csv, mapping, false),
    refusal: (csv: string, mapping?: Mapping) =>
      send(csv, mapping, false).then(
        () => expect.unreachable(),
        (error) => error,
      ),
    /** Each licence as one line. */
    lines: async (csv: string, mapping?: Mapping) =>
      (await check(csv, mapping)).licenses.map((one) =>
        [one.license_key, one.customer, one.packages.join("+"), one.max_machines, one.expiry_date, one.status]
          .join(" ")
          .trim(),
      ),
  };
}

describe("a Gumroad export", () => {
  const mapping = {
    values: {
      packages: { "map maker plus": "maps, plus", "Paper Atlas": "-" },
      recurrence: { monthly: "2090-01-31" },
    },
  };

  test("is refused with one question for each value that only the vendor can explain", async () => {
    const { details } = await (await setUp()).refusal(GUMROAD);
    expect(details.questions).toMatchObject([
      { column: "packages", value: "Map Maker Plus", rows: { first: 2, count: 10 } },
      { column: "recurrence", value: "monthly", rows: { first: 10, count: 2 } },
      { column: "packages", value: "Paper Atlas" },
      { column: "enabled", value: "" },
    ]);
    expect(details.columns).toContainEqual({ heading: "Item Name", read_as: "packages" });
  });

  test("lets only those run who have paid, and names every row and column that it treats otherwise", async () => {
    const server = await setUp();
    const { licenses, warnings } = await server.load(GUMROAD, mapping);
    expect(licenses.filter(({ status }) => status === "ACTIVE")).toMatchObject([
      {
        license_key: "G-PAID",
        customer: "Ida",
        packages: ["maps", "plus"],
        max_machines: 2,
        expiry_date: NEVER,
      },
      { license_key: "G-PART-REFUNDED", customer: "jon@example.com" },
      { license_key: "G-DISPUTE-WON" },
      { license_key: "G-SUBSCRIBED", expiry_date: "2090-01-31" },
    ]);
    expect(warnings.toSorted()).toEqual([
      "Columns that are not read: Purchase ID, State, Refunded?.",
      "Left out, as a row of totals: row 13.",
      "Left out, as the mapping says: row 12.",
      "Left out, because an earlier row has the same key and says the same: row 11.",
      "No date, so it never expires: row 2, 3, 4, 5, 6 and 2 more.",
      'Suspended, because of the column "Access Revoked?": row 7.',
      'Suspended, because of the column "Cancellation Date": row 9.',
      'Suspended, because of the column "Disputed?": row 5.',
      'Suspended, because of the column "Fully Refunded?": row 4.',
      'Suspended, because of the column "License Key Enabled?": row 8.',
    ]);
    expect(await new WireMachine(server, "G-PAID").activate()).toBe("ACTIVE");
    expect(await new WireMachine(server, "G-REFUNDED").activate()).toBe("SUSPENDED");
  });

  test("changes nothing when it is imported again, and points out a refund since", async () => {
    const { load, refusal } = await setUp();
    await load(GUMROAD, mapping);
    expect(await load(GUMROAD, mapping)).toMatchObject({ imported: 0, unchanged: 9 });
    const later = GUMROAD.replace("OR,0,0", "OR,1,1");
    expect((await refusal(later, mapping)).details.errors).toMatchObject([{ row: 2, column: "status" }]);
  });

  test("is refused if two charges of one key disagree, or if it was cut short", async () => {
    const { refusal } = await setUp();
    const oneRefunded = GUMROAD.replace(/^(j,.*?com,,)0,0/m, "$11,1");
    expect((await refusal(oneRefunded, mapping)).message).toContain(
      "Row 11, license_key: Row 10 has the same key",
    );
    const cut = GUMROAD.slice(0, GUMROAD.indexOf("G-DISABLED") + 4);
    expect((await refusal(cut, mapping)).message).toContain("Row 8: The row ends before its enabled column");
  });
});

test("the usual headings of other products are recognised", async () => {
  const { lines } = await setUp();
  const exports: Record<string, [string, Mapping, string[]]> = {
    Keygen: [
      "id,name,key,expiry,status,suspended,maxMachines\n1,Ida,K-1,2090-03-25T10:00:00.000Z,EXPIRING,false,3\n2,Jon,K-2,,BANNED,false,",
      { values: { packages: { "": "maps" }, machines: { "": "50" } } },
      ["K-1 Ida maps 3 2090-03-25 ACTIVE", `K-2 Jon maps 50 ${NEVER} SUSPENDED`],
    ],
    Cryptlex: [
      "key,revoked,suspended,allowedActivations,expiresAt,productId,email\nC-1,true,true,1,2090-03-25T08:49:17.9361143Z,77-ab,i@example.com",
      { values: { packages: { "77-ab": "maps" } } },
      ["C-1 i@example.com maps 1 2090-03-25 REVOKED"],
    ],
    "Lemon Squeezy": [
      "product_id,user_name,user_email,key,key_short,activation_limit,instances_count,disabled,status,expires_at\n7,Ida,i@example.com,L-1,X-1,5,0,0,inactive,",
      { values: { packages: { 7: "maps" }, status: { inactive: "active" } } },
      [`L-1 Ida maps 5 ${NEVER} ACTIVE`],
    ],
    Paddle: [
      "Order ID,Product ID,Product Name,Customer Email,License Code,Date Sent\n1,7,maps,i@example.com,P-1,2024-01-01",
      { values: { machines: { "": "1" }, expires: { "": "never" } } },
      [`P-1 i@example.com maps 1 ${NEVER} ACTIVE`],
    ],
    EDD: [
      "License ID,License Key,License Status,Customer Email,Customer Name,Product Name,Expiration Date,Activation Limit\n1,e1,disabled,i@example.com,Ida,maps,3794169599,2\n2,e2,active,j@example.com,,maps,0,0",
      { values: { expires: { 0: "never" }, machines: { 0: "99" } } },
      ["e1 Ida maps 2 2090-03-25 SUSPENDED", `e2 j@example.com maps 99 ${NEVER} ACTIVE`],
    ],
    FlexLM: [
      "licensee,feature,exp_date,num_lic\nIda,mesh,25-mar-2090,4\nJon,mesh,1-jan-0000,uncounted\nKim,mesh,permanent,1",
      { values: { machines: { uncounted: "1" } } },
      ["Ida mesh 4 2090-03-25 ACTIVE", `Jon mesh 1 ${NEVER} ACTIVE`, `Kim mesh 1 ${NEVER} ACTIVE`],
    ],
  };
  for (const [product, [csv, mapping, expected]] of Object.entries(exports)) {
    expect(await lines(csv, mapping), product).toEqual(expected);
    await expect(lines(csv), product).rejects.toMatchObject({
      details: { questions: expect.arrayContaining([expect.anything()]) },
    });
  }
});

test("a file with unknown headings has them listed, and can be mapped", async () => {
  const { refusal, lines } = await setUp();
  const csv = "Lizenzen 2026\n\nKunde;Modul;Plätze;Gesperrt\nIda;karten;3;WAHR\n";
  const { details } = await refusal(csv);
  expect(details.columns).toEqual(
    ["Kunde", "Modul", "Plätze", "Gesperrt"].map((heading) => ({ heading, read_as: null })),
  );
  expect(details.questions).toHaveLength(4);
  const columns = { kunde: "customer", Modul: "packages", Plätze: "machines", Gesperrt: "disabled" } as const;
  const values = { expires: { "": "2090-01-01" } };
  expect((await refusal(csv, { columns, values })).details.questions).toMatchObject([
    { column: "disabled", value: "WAHR" },
  ]);
  expect(await lines(csv, { columns, values: { ...values, disabled: { WAHR: "yes" } } })).toEqual([
    "Ida karten 3 2090-01-01 SUSPENDED",
  ]);
});

test("a mistake in a mapping is named", async () => {
  const { refusal, check } = await setUp();
  const csv = `${OWN},notes\nIda,maps,1,never,x`;
  const cases: [Mapping, string][] = [
    [{ columns: { nots: "customer" } }, 'has no column "nots"'],
    [{ columns: { machines: null } }, "is missing: machines"],
    [{ columns: { notes: "packages", packages: "packages" } }, "two columns for packages"],
    [{ values: { packages: { maps: "Map Maker" } } }, 'The answer for "maps" is not valid'],
    [{ values: { status: { "": "off" } } }, "The answer for empty cells is not valid"],
  ];
  for (const [mapping, cause] of cases) expect((await refusal(csv, mapping)).message).toContain(cause);
  expect((await check(csv, { values: { packages: { mpas: "atlas" } } })).warnings).toContain(
    'The mapping has values that no row has: packages "mpas".',
  );
});

test("an unknown status is asked about, and an expired licence without a date does not run for ever", async () => {
  const { refusal, lines } = await setUp();
  const csv = `${OWN},status\nA,p,1,,inactive\nB,p,1,,On hold\nC,p,1,,on  HOLD\nD,p,1,,expired\nE,p,1,2020-01-01,expired\nF,p,1,,Refunded`;
  expect((await refusal(csv)).details.questions).toMatchObject([
    { value: "inactive" },
    { value: "On hold", rows: { count: 2 } },
  ]);
  const status = { inactive: "active", "on hold": "suspended", refunded: "revoked" };
  expect((await lines(csv, { values: { status } })).map((line) => line.split(" ").at(-1))).toEqual([
    "ACTIVE",
    "SUSPENDED",
    "SUSPENDED",
    "SUSPENDED",
    "ACTIVE",
    "REVOKED",
  ]);
});

test("words with capitals are one product's name, unless something shows that they are packages", async () => {
  const { refusal, check, admin } = await setUp();
  const csv = `${OWN}\nIda,Map Maker,1,never`;
  const packagesOf = async (file: string, mapping?: Mapping) =>
    (await check(file, mapping)).licenses[0]?.packages;
  expect((await refusal(`${csv}\nJon,Map,1,never`)).details.questions).toMatchObject([
    { value: "Map Maker" },
  ]);
  expect(await packagesOf(csv, { values: { packages: { "Map Maker": "maps" } } })).toEqual(["maps"]);
  expect(await packagesOf(csv, { split_packages: true })).toEqual(["Map", "Maker"]);
  expect(await packagesOf(`${csv}\nJon,Map;Maker,1,never`)).toEqual(["Map", "Maker"]);
  expect((await check(csv.toLowerCase())).warnings).toEqual([
    "Read as several packages, one for each word: row 2.",
  ]);

  await admin("POST", "/licenses", { customer: "Kim", packages: ["Map", "Maker"] });
  expect(await packagesOf(csv)).toEqual(["Map", "Maker"]);
  expect((await refusal(csv.replace("packages", "product"))).details.questions).toHaveLength(1);
  const exported = (await admin("GET", "/license-export")).csv;
  expect((await (await setUp()).check(exported)).licenses).toMatchObject([{ packages: ["Map", "Maker"] }]);
});

test("beside Leasehold's own headings, other products' are not read, except those that end a licence", async () => {
  const { lines } = await setUp();
  const csv = `Product,Email,Quantity,Serial number,Active,${OWN},Refunded\nX Y,i@example.com,9,S-1,0,Ida,maps,1,never\nX Y,,9,S-2,3,Jon,maps,2,never,yes`;
  expect(await lines(csv)).toEqual([`Ida maps 1 ${NEVER} ACTIVE`, `Jon maps 2 ${NEVER} SUSPENDED`]);
});
