import { describe, expect, test } from "vitest";
import { DAY, MINUTE } from "../../src/platform/duration.ts";
import { parseAnswerFile } from "../../src/protocol/air-gap.ts";
import { openEnvelope } from "../../src/protocol/envelope.ts";
import { openLease } from "../../src/protocol/lease.ts";
import { Certificate, forwardTo, startWebServer } from "../support/network.ts";
import { hasPrograms } from "../support/requirements.ts";
import { startReceiver } from "../webhooks/receiver.ts";
import { signIn } from "./chromium.ts";
import { openConsole } from "./open-console.ts";

describe.skipIf(!hasPrograms("chromium"))("vendor workflows in the console", () => {
  test("a floating trial is issued, downloaded, edited, renewed, suspended, resumed and revoked", async () => {
    const { page, dialog, act, click, sees, download, license, audited } = await openConsole();
    const terms = {
      Customer: "Birch & Co",
      Packages: "editor, viewer",
      Machines: "4",
      "Last day": "2090-01-01",
    };
    await act("Issue licence", {
      ...terms,
      "Days of trial": "14",
      "Reclaim seats after": "2h",
      Features: '{"a":1}',
    });
    const key = await dialog.locator("code").innerText();
    const { payload } = JSON.parse(await download("Download"));
    expect(JSON.parse(Buffer.from(payload, "base64url").toString())).toMatchObject({
      license_key: key,
      max_machines: 4,
    });
    expect(await license(key)).toMatchObject({ trial: true, trial_days: 14, reclaim_after_seconds: 7200 });

    await dialog.getByRole("link").click();
    await act("Edit", { Packages: "editor, extra", Features: '{"b":2}', "Last day": "2091-01-01" });
    await sees("Licence saved.");
    await act("Renew", { "Days to add": "10" });
    await sees("It is still a trial");
    await click("Done");
    const { packages, features, package_expiry, expiry_date, trial_days } = await license(key);
    expect([packages, features, package_expiry]).toEqual([["editor", "extra"], { b: 2 }, {}]);
    expect([expiry_date, trial_days]).toEqual(["2091-01-11", 14]);

    await click("Revoke");
    await click("Cancel");
    await act("Suspend", { Reason: "Unpaid" });
    await sees("Reason: Unpaid");
    await act("Resume");
    await sees("Licence resumed.");
    expect(await audited("license.revoked")).toEqual([]);
    await act("Revoke");
    await page.getByText("Revoked", { exact: true }).waitFor();
    expect((await license(key)).status).toBe("REVOKED");
  });

  test("retrying an issue request whose reply was lost does not create a second licence", async () => {
    const { loseReply, act, click, sees, audited } = await openConsole();
    await loseReply("**/admin/licenses");
    await act("Issue licence", { Customer: "Once", Packages: "app" });
    await sees("The server did not answer");
    await click("Issue");
    await sees("Send the key");
    expect(await audited("license.issued")).toMatchObject([
      { details: { customer: "Once" } },
      { details: { customer: "Acme" } },
    ]);
  });

  test("licences are paged and searched, and the search survives a reload", async () => {
    const { page, visit, click, sees, issue } = await openConsole();
    for (let index = 0; index < 30; index++) await issue({ customer: `Shop ${index}` });
    const rows = () => page.locator("tbody tr").count();
    await visit("/licenses");
    expect(await rows()).toBe(25);
    await click("Next");
    await expect.poll(rows).toBe(6);
    await page.getByRole("searchbox").fill("acm");
    await expect.poll(rows).toBe(1);
    await page.reload();
    await sees("Acme");
    expect([await rows(), await page.getByRole("searchbox").inputValue()]).toEqual([1, "acm"]);
  });

  test("a locked-out machine is found from the overview, explained, extended and decommissioned", async () => {
    const { page, returnAfter, activated, clock, act, click, sees, download, vendor, show } =
      await openConsole();
    const machine = await activated({ label: "till 4" });
    await returnAfter(8 * DAY, "/");
    await page.getByRole("link", { name: "till 4" }).click();
    await sees(/last heard from 8d ago, and its lease ended/);
    await act("Emergency extension", { "Valid for": "2d" });
    const lease = openLease(parseAnswerFile(await download("Download extension")), vendor);
    expect(lease).toMatchObject({
      machine_id: machine.id,
      not_after: Math.floor((clock.now() + 2 * DAY) / 1000),
    });
    await click("Done");
    await act("Decommission");
    await sees("Decommission pending");
    await act("Release");
    await sees("Seat released.");
    expect((await show(machine)).status).toBe("RELEASED");
  });

  test("a leaked key is regenerated, and the licence keeps its address", async () => {
    const { page, key, machine, visit, act, dialog } = await openConsole();
    await visit(`/licenses/${key}`);
    const address = page.url();
    await act("Regenerate key", { Reason: "Posted in a forum" });
    const next = await dialog.locator(".secret").innerText();
    await page.locator("main").getByText(next).waitFor();
    expect([await machine().activate(), await machine({}, next).activate(), page.url()]).toEqual([
      "LICENSE_KEY_REPLACED",
      "ACTIVE",
      address,
    ]);
  });

  test("a change that a restore has lost is shown, and the present terms can be confirmed", async () => {
    const { page, key, admin, activated, backUp, clock, act, sees } = await openConsole({
      terms: { expiry_date: "2090-01-01" },
    });
    const [till, restore] = [await activated(), await backUp()];
    await clock.advance(MINUTE);
    await admin("POST", `/licenses/${key}/renew`, { days: 1 });
    await till.heartbeat();
    await restore();
    expect(await till.heartbeat()).toBe("STALE_LICENSE");
    await page.reload();
    await page.locator(".notice").getByRole("link", { name: "Acme" }).click();
    await sees("Last day: 2090-01-01 → 2090-01-02");
    await act("Confirm terms");
    await sees("Terms confirmed.");
    expect(await till.heartbeat()).toBe("ACTIVE");
  });

  test.skipIf(!hasPrograms("openssl"))("it works over HTTPS, under a path of a reverse proxy", async () => {
    async function proxy({ port }: URL): Promise<string> {
      const forward = forwardTo(port);
      const site = await startWebServer((request, response) => {
        if (!request.url?.startsWith("/licensing/")) return void response.writeHead(404).end();
        request.url = request.url.slice("/licensing".length);
        request.headers.host = `127.0.0.1:${port}`;
        forward(request, response);
      }, new Certificate("root").issue());
      return `${site}/licensing`;
    }
    const { page, key, visit, act, click, sees, license } = await openConsole({
      proxy,
      screen: { ignoreHTTPSErrors: true },
    });
    expect(await page.context().cookies()).toMatchObject([{ secure: true, httpOnly: true }]);
    await visit(`/licenses/${key}`);
    await act("Suspend");
    await sees("Licence suspended.");
    expect([page.url().slice(0, 6), (await license()).status]).toEqual(["https:", "SUSPENDED"]);
    await click("Sign out");
    await page.getByRole("heading", { name: "Sign in" }).waitFor();
    expect(await page.context().cookies()).toEqual([]);
  });

  test("a copy is listed, and its flag can be cleared", async () => {
    const { page, activated, visit, act, sees, show } = await openConsole();
    const machine = await activated({ label: "twin" });
    const copy = machine.clone();
    for (let round = 0; round < 5; round++) for (const one of [machine, copy]) await one.heartbeat();
    await visit("/machines?show=copied");
    await page.getByRole("link", { name: "twin" }).click();
    await act("Unflag");
    await sees("Copy flag cleared.");
    expect((await show(machine)).copied).toBe(false);
  });

  test("an air-gap request that Notepad saved as UTF-16 is answered", async () => {
    const { machine, visit, upload, click, download, vendor } = await openConsole();
    const remote = machine();
    await visit("/air-gap");
    await upload("Request file", Buffer.from(`\uFEFF${remote.requestFile("activate")}`, "utf16le"));
    await click("Answer request");
    const reply = openEnvelope(parseAnswerFile(await download("Download answer")), vendor, "reply");
    expect(reply).toMatchObject({ status: "ACTIVE", machine_id: remote.id });
  });

  test("a spreadsheet is checked before it is imported, and then exported", async () => {
    const { page, visit, upload, click, sees, download, audited } = await openConsole();
    await visit("/import");
    await upload(
      "File",
      Buffer.from("customer;packages;machines;expires\nCafé;app;2;01/02/2090\n", "latin1"),
    );
    await click("Check file");
    await page.getByRole("cell", { name: /is ambiguous/ }).waitFor();
    await page.getByLabel("Read 01/02/2030 as").selectOption("dmy");
    await click("Check file");
    await sees("Nothing has changed yet");
    expect(await audited("license.imported")).toEqual([]);
    await click("Import 1 licence");
    await sees("Imported 1 licence.");
    await visit("/licenses");
    expect(await download("Export CSV")).toMatch(/^\uFEFFcustomer,.*\nCafé,app,2,2090-02-01,LH-/s);
  });

  test("a webhook is added, tested, changed and removed", async () => {
    const { page, visit, act, click, sees, runJobs } = await openConsole();
    const receiver = await startReceiver();
    await visit("/webhooks");
    await act("Add webhook", { URL: receiver.url, Events: "license.*" });
    await sees(/^whsec_/);
    await click("Done");
    await page.getByRole("link", { name: receiver.url }).click();
    await click("Send a test");
    await sees("Test event queued.");
    await runJobs();
    await page.getByRole("cell", { name: "Delivered" }).waitFor();
    expect(receiver.messages).toMatchObject([{ type: "webhook.test" }]);
    await act("Edit", { Events: "machine.*" });
    await sees("machine.*");
    await act("Rotate secret");
    await sees(/^whsec_/);
    await click("Done");
    await act("Remove");
    await sees("No webhooks yet.");
  });

  test("a warning appears when the server distrusts its clock, and an owner can confirm the clock", async () => {
    const { page, origin, token, clock, act, sees, admin } = await openConsole();
    await clock.set(clock.now() + 3 * DAY);
    await page.reload();
    await signIn(page, origin, token);
    await sees("The server doubts its clock");
    await act("Confirm clock");
    await sees("Clock confirmed.");
    expect((await admin("GET", "/status")).clock_doubt).toBeNull();
  });

  test("a token is made and revoked, and then cannot sign in", async () => {
    const { page, dialog, visit, act, click, sees } = await openConsole();
    await visit("/tokens");
    await act("New token", { Name: "second", "Days until it expires": "30" });
    const token = await dialog.locator("code").innerText();
    await click("Done");
    await act("Revoke");
    await sees("Token revoked.");
    await click("Sign out");
    await page.getByLabel("Admin token").fill(token);
    await click("Sign in");
    await sees("The admin token is revoked.");
    expect(await page.context().cookies()).toEqual([]);
  });
});
