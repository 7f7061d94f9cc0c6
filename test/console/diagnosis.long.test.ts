import { describe, expect, test } from "vitest";
import { DAY, HOUR } from "../../src/platform/duration.ts";
import { dateOf } from "../../src/protocol/dates.ts";
import { hasPrograms } from "../support/requirements.ts";
import { openConsole } from "./open-console.ts";

const has = (text: string) => expect.stringContaining(text);
const like = (pattern: RegExp) => expect.stringMatching(pattern);

describe.skipIf(!hasPrograms("chromium"))("what the console says about a machine", () => {
  test("a package that has expired is named on the machine's page, in the list and on the overview", async () => {
    const { page, activated, admin, key, returnAfter, visit, rows, sees } = await openConsole({
      terms: { packages: ["app", "extra"] },
    });
    const lastDay = dateOf(Date.now() + DAY);
    await admin("PATCH", `/licenses/${key}`, { package_dates: { extra: lastDay } });
    const machine = await activated({ label: "till" });
    await returnAfter(3 * DAY, `/machines/${machine.id}`);
    await sees(`The package extra expired on ${lastDay}.`);
    expect(await rows("Packages")).toEqual([like(/^app Runs \d{4}/), like(/^extra .*xpired$/)]);
    expect(await page.getByText("Licensed", { exact: true }).count()).toBe(0);

    await visit("/machines");
    expect(await rows()).toEqual([has("Partly licensed without extra")]);
    await visit("/");
    expect(await rows("Needs attention")).toEqual([like(/^till .* Partly licensed$/)]);
    const states = await page.getByRole("region", { name: "Machines by state" }).innerText();
    expect(states).toMatch(/\bLicensed\s+0\s+Partly licensed\s+1\b/);
  });

  test("an extension that was only sent is shown apart from what the machine holds", async () => {
    const { page, activated, returnAfter, act, click, sees, rows } = await openConsole();
    const machine = await activated();
    await returnAfter(8 * DAY, `/machines/${machine.id}`);
    await act("Emergency extension");
    await click("Done");
    await sees("Locked out, file sent");
    await page.getByRole("columnheader", { name: "If the file is applied" }).waitFor();
    expect(await rows("Packages")).toEqual([like(/^app Offline too long \d{4}-.* UTC$/)]);
    expect(await page.locator("main .good").count()).toBe(0);
  });

  test("after a revocation, a machine that has not heard may still run, and one that has is stopped", async () => {
    const { page, activated, admin, key, visit, rows, sees } = await openConsole({
      terms: { max_machines: 2 },
    });
    const [unaware, aware] = [await activated({ label: "unaware" }), await activated({ label: "aware" })];
    await admin("POST", `/licenses/${key}/revoke`);
    await aware.heartbeat();
    await visit(`/licenses/${key}`);
    expect((await rows("Machines")).sort()).toEqual([
      like(/^aware \w+ Stopped/),
      like(/^unaware \w+ May still run/),
    ]);
    expect(await page.locator("main .good").count()).toBe(0);
    await visit(`/machines/${unaware.id}`);
    await sees(/may not have heard, and can run until/);
    expect(await page.getByText("Locked out").count()).toBe(0);
  });

  test("a floating licence shows its real offline time, and a reclaimed machine can be extended", async () => {
    const { activated, key, visit, sees, clock, runJobs, act, show } = await openConsole({
      terms: { reclaim_after_seconds: 7200 },
    });
    const machine = await activated();
    await visit(`/licenses/${key}`);
    await sees("2 hours from the last heartbeat");
    for (let hour = 0; hour < 4; hour++) {
      await clock.advance(HOUR);
      await runJobs();
    }
    expect((await show(machine)).status).toBe("RECLAIMED");
    await visit(`/machines/${machine.id}`);
    await act("Emergency extension", { "Valid for": "1 day" });
    await sees("Download extension");
    expect((await show(machine)).status).toBe("ACTIVE");
  });

  test("two machines with one host name are told apart, in the list and when one is released", async () => {
    const { activated, visit, rows, open, dialog } = await openConsole({ terms: { max_machines: 2 } });
    const twins = [await activated({ label: "localhost" }), await activated({ label: "localhost" })];
    const ids = twins.map(({ id }) => id.slice(0, 8));
    await visit("/machines");
    expect((await rows()).sort()).toEqual(ids.toSorted().map((id) => has(`localhost ${id}`)));
    await visit(`/machines/${twins[0].id}`);
    await open("Release");
    expect(await dialog.getByRole("heading").innerText()).toContain(`localhost (${ids[0]})`);
  });
});
