import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { formatRequestFile } from "../../src/protocol/air-gap.ts";
import { hasPrograms } from "../support/requirements.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { openConsole } from "./open-console.ts";

const sheetFor = (customer: string) => `customer,packages,machines,expires\n${customer},app,2,2090-02-01\n`;

describe.skipIf(!hasPrograms("chromium"))("files that are uploaded to the console", () => {
  test("a file whose import lost its reply is pointed out, and is issued again only on request", async () => {
    const { page, visit, upload, click, sees, field, loseReply, audited } = await openConsole();
    await visit("/import");
    await upload("File", sheetFor("Birch"));
    await click("Check file");
    await sees("Nothing has changed yet");
    await loseReply("**/license-import");
    await click("Import 1 licence");
    await sees("The change may have been made");

    await click("Check file");
    await sees("The file would issue 0 licences");
    await sees(/was imported/);
    expect(await page.getByRole("button", { name: /^Import/ }).count()).toBe(0);
    expect(await audited("license.imported")).toHaveLength(1);

    await field("Issue its rows without a key again").check();
    await click("Check file");
    await click("Import 1 licence");
    await sees("Your earlier attempt went through");
    await click("Import 1 licence");
    await sees("Imported 1 licence.");
    expect(await audited("license.imported")).toHaveLength(2);
  });

  test("a file that was replaced or saved again after its check is not imported", async () => {
    const { page, visit, upload, click, sees, field, errorAt, audited } = await openConsole();
    const importButton = page.getByRole("button", { name: "Import 1 licence" });
    await visit("/import");
    await upload("File", sheetFor("First"));
    await click("Check file");
    await importButton.waitFor();
    const path = join(temporaryDirectory(), "sheet.csv");
    writeFileSync(path, sheetFor("Second"));
    await field("File").setInputFiles(path);
    await importButton.waitFor({ state: "detached" });

    await click("Check file");
    await sees("Second");
    writeFileSync(path, sheetFor("Never checked"));
    await importButton.click();
    expect(await errorAt("File")).toMatch(/has changed or moved|not the file that was checked/);
    expect(await audited("license.imported")).toEqual([]);
  });

  test("a request file replaces pasted text, and the answer names its customer", async () => {
    const { page, machine, issue, visit, upload, click, field, audited } = await openConsole();
    const answer = page.getByRole("region", { name: "Answer" });
    await visit("/air-gap");
    await field("Or paste its text").fill(machine().requestFile("activate"));
    await click("Answer request");
    await answer.getByRole("link", { name: "Acme" }).waitFor();

    const next = machine({}, await issue({ customer: "Birch" }));
    await upload("Request file", next.requestFile("activate"));
    await answer.getByText("The file to send back appears here.").waitFor();
    expect(await field("Or paste its text").inputValue()).toBe("");
    await click("Answer request");
    await answer.getByRole("link", { name: "Birch" }).waitFor();
    expect((await audited("machine.answered"))[0].target).toBe(next.id);
  });

  test("a request with a bad signature gets the reason, and the session goes on", async () => {
    const { page, machine, visit, upload, click } = await openConsole();
    const remote = machine();
    const { signature } = remote.request("activate");
    await visit("/air-gap");
    await upload("Request file", formatRequestFile({ ...remote.request("activate"), signature }));
    await click("Answer request");
    expect(await page.getByRole("alert").innerText()).toMatch(/was edited, or is not signed/);
    expect(await page.getByRole("heading", { level: 1 }).allInnerTexts()).toEqual(["Air gap"]);
  });
});
