import { describe, expect, test } from "vitest";
import { hasPrograms } from "../support/requirements.ts";
import { openConsole } from "./open-console.ts";

const SALES = `Order,<b>Kunde</b>,Item Name,Fully Refunded?,Status,Expiry,License Key
1,Ida,Map Maker Plus,0,inactive,2090-01-01,K-1
2,Jon,Map Maker Plus,1,active,2090-01-01,K-2
Totals,,,,,,
`;
const PRODUCT = "Packages for “Map Maker Plus”";

describe.skipIf(!hasPrograms("chromium"))("another product's export in the console", () => {
  test("is mapped step by step, and imported as it was checked", async () => {
    const { page, visit, upload, click, sees, field, rows, admin } = await openConsole();
    await visit("/import");
    await upload("File", SALES);
    await click("Check file");
    await sees("is missing: customer, machines");
    await field("<b>Kunde</b>").selectOption("Customer");
    await field("Machines for every row").fill("3");
    await click("Check file");

    await field(PRODUCT).fill("Map Maker");
    expect(await field("Customer for every row").count()).toBe(0);
    await field("Status for “inactive”").selectOption("Active");
    await click("Check file");
    await sees('The answer for "Map Maker Plus" is not valid');
    await field(PRODUCT).fill("maps");
    await click("Check file");
    await sees('Suspended, because of the column "Fully Refunded?": row 3.');
    expect(await page.getByText("is not valid").count()).toBe(0);
    expect(await rows("Licences")).toEqual([
      expect.stringMatching(/Ida K-1 maps Active 3/),
      expect.stringMatching(/Jon K-2 maps Suspended 3/),
    ]);

    await field(PRODUCT).fill("maps, plus");
    await page.getByRole("button", { name: "Import 2 licences" }).waitFor({ state: "detached" });
    await click("Check file");
    await click("Import 2 licences");
    await sees("Imported 2 licences.");
    expect([await admin("GET", "/licenses/K-1"), await admin("GET", "/licenses/K-2")]).toMatchObject([
      { customer: "Ida", packages: ["maps", "plus"], max_machines: 3, status: "ACTIVE" },
      { status: "SUSPENDED" },
    ]);

    await upload("File", "customer,packages,machines,expires\nKim,maps,,never\n");
    await click("Check file");
    expect(await field("Machines for empty cells").inputValue()).toBe("");
    expect(await field(PRODUCT).count()).toBe(0);
  });
});
