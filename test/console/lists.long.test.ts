import { describe, expect, test } from "vitest";
import { HOUR, SECOND } from "../../src/platform/duration.ts";
import { rotateSigningKey } from "../../src/server/api/admin/root-key.ts";
import { rootKeyPath } from "../../src/server/app/directory.ts";
import { hasPrograms } from "../support/requirements.ts";
import { startReceiver } from "../webhooks/receiver.ts";
import { waitUntilLoaded } from "./chromium.ts";
import { openConsole } from "./open-console.ts";

const has = (text: string) => expect.stringContaining(text);
const like = (pattern: RegExp) => expect.stringMatching(pattern);

describe.skipIf(!hasPrograms("chromium"))("the console's lists", () => {
  test("a licence is found by plain letters or its key's first group, and a key stays out of the address", async () => {
    const { page, issue, visit, rows } = await openConsole();
    const key = await issue({ customer: "Café Müller & Søn Łódź" });
    await visit("/licenses");
    for (const text of ["lodz", "muller cafe", key.split("-")[1], key]) {
      await page.getByRole("searchbox").fill("acme");
      await expect.poll(rows).toEqual([has("Acme")]);
      await page.getByRole("searchbox").fill(text);
      await expect.poll(rows, { message: text }).toEqual([has("Café Müller")]);
    }
    expect(page.url()).toMatch(/#\/licenses$/);
  });

  test("the audit trail is filtered by licence, customer and action, and shows old and new values", async () => {
    const { page, issue, activated, key, visit, act, click, rows, field } = await openConsole({
      terms: { trial: true, trial_days: 14 },
    });
    await activated({ label: "till" });
    await activated({ label: "other" }, await issue({ customer: "Birch" }));
    await visit(`/licenses/${key}`);
    await act("Edit", { Trial: false });
    const ofAcme = [
      like(/^Licence updated Acme .*Trial: yes → no.* Days of trial: 14 → none/),
      like(/^Machine activated till/),
      like(/^Licence issued Acme/),
    ];
    await expect.poll(() => rows("History")).toEqual(ofAcme);
    await page.getByRole("link", { name: "Filter this history" }).click();
    await waitUntilLoaded(page);
    expect(await rows()).toEqual(ofAcme);

    await click("Licence of Acme ×");
    await field("Search by customer or key").fill("birch");
    await expect.poll(rows).toEqual([like(/^Machine activated other/), like(/^Licence issued Birch/)]);
    await field("Action").selectOption({ label: "Licence issued" });
    await expect.poll(rows).toEqual([like(/^Licence issued Birch/)]);
  });

  test("a webhook shows that it is failing or paused, and a retry keeps the count of attempts", async () => {
    const { page, admin, clock, runJobs, visit, click, sees, rows } = await openConsole();
    const receiver = await startReceiver();
    receiver.answer(500);
    const { id } = await admin("POST", "/webhooks", { url: receiver.url, events: ["license.revoked"] });
    await admin("POST", `/webhooks/${id}/test`);
    await runJobs();
    await visit("/webhooks");
    expect(await rows()).toEqual([like(/Failing 1 0$/)]);
    await visit(`/webhooks/${id}`);
    await sees("Events are not arriving.");
    await click("Retry now");
    await sees("Queued 1 event again.");
    await clock.advance(2 * SECOND);
    await runJobs();
    await click("Pause");
    await sees("Nothing is sent until it is resumed.");
    await expect.poll(rows).toEqual([like(/Pending 2 .*500/)]);
    expect([receiver.messages.length, await page.locator("main .good").count()]).toEqual([2, 0]);
  });

  test("two tokens with one name are told apart, and revoking the last owner is warned of", async () => {
    const { page, admin, adminAs, key, visit, rows, dialog, submit, click, sees } = await openConsole();
    const [first, second] = [await adminAs("support"), await adminAs("support")];
    await first("POST", `/licenses/${key}/suspend`);
    await second("POST", `/licenses/${key}/resume`);
    const [firstId, secondId] = [(await first("GET", "/whoami")).id, (await second("GET", "/whoami")).id];
    await visit("/audit?actor=support");
    expect(await rows()).toEqual([has(`support ${secondId}`), has(`support ${firstId}`)]);

    await visit("/tokens");
    await page.getByRole("row", { name: /You/ }).getByRole("button").click();
    await submit();
    await dialog.getByText("This is the last token that can make tokens.").waitFor();
    expect((await admin("GET", "/whoami")).role).toBe("owner");
    await click("Revoke it anyway");
    await sees("Your session has ended");
  });

  test("an open page follows what others change", async () => {
    const { page, admin, key, dataDir, visit, rows } = await openConsole();
    await page.clock.install();
    await page.reload();
    const later = async (card?: string) => {
      await page.clock.fastForward(10 * SECOND);
      return rows(card);
    };
    await visit(`/licenses/${key}`);
    await admin("POST", `/licenses/${key}/suspend`);
    await expect.poll(() => later("History")).toContainEqual(has("Licence suspended"));
    await page.getByRole("button", { name: "Resume" }).waitFor();
    await visit("/keys");
    await rotateSigningKey(admin, rootKeyPath(dataDir));
    await expect.poll(later).toEqual([has("Signing"), has("Trusted")]);
  });

  test("Back returns to the same page of a list, and a lost server can be tried again", async () => {
    const { page, issue, visit, click, sees, rows } = await openConsole();
    for (let index = 0; index < 26; index++) await issue({ customer: `Shop ${index}` });
    await page.clock.install();
    await page.reload();
    await visit("/licenses");
    await click("Next");
    await expect.poll(rows).toHaveLength(2);
    const secondPage = await rows();
    await page.locator("tbody a").first().click();
    await sees("Policy");

    await page.context().setOffline(true);
    await page.goBack();
    await sees("The server did not answer");
    // With the page's clock stopped, only the button can bring the list back.
    await page.clock.pauseAt(Date.now() + HOUR);
    await page.context().setOffline(false);
    await click("Try again");
    await expect.poll(rows).toEqual(secondPage);
    await sees("Page 2");
  });
});
