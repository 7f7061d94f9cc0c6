import axe from "axe-core";
import type { Page } from "playwright-core";
import { describe, expect, test } from "vitest";
import { DAY } from "../../src/platform/duration.ts";
import { dateOf } from "../../src/protocol/dates.ts";
import { hasPrograms } from "../support/requirements.ts";
import { waitUntilLoaded } from "./chromium.ts";
import { openConsole } from "./open-console.ts";

const MARKUP = `<img src=x onerror=alert(1)>"'</script>\u202e`;
const HOSTILE = MARKUP + "W".repeat(60);
const SECTIONS = [
  "",
  "licenses",
  "machines",
  "air-gap",
  "import",
  "rekeys",
  "audit",
  "webhooks",
  "tokens",
  "keys",
];

async function accessibilityFaults(page: Page): Promise<string[]> {
  const { violations } = await page.evaluate<axe.AxeResults>("axe.run({ preload: false })");
  return violations.map(({ id, nodes }) => `${id}: ${nodes[0]?.html} ${nodes[0]?.failureSummary}`);
}

describe.skipIf(!hasPrograms("chromium"))("the console's pages", () => {
  test.each([
    ["a phone, dark", { viewport: { width: 320, height: 640 }, colorScheme: "dark" }],
    ["a laptop, light", { viewport: { width: 1024, height: 700 }, colorScheme: "light" }],
  ] as const)(
    "show hostile names as text, fit and pass axe on %s",
    async (_name, screen) => {
      const license_key = "a/b?c#d%e+f&<g>";
      const terms = { customer: HOSTILE, license_key, expiry_date: dateOf(Date.now() + 9 * DAY) };
      const { page, visit, click, activated, admin, dialog } = await openConsole({ terms, screen });
      const machine = await activated({ label: HOSTILE, software_version: "<b>1</b>" });
      await machine.heartbeat({
        alerts: [{ severity: "critical", name: "secret_absent", message: HOSTILE }],
      });
      await admin("POST", "/admin-tokens", { name: HOSTILE.slice(0, 100), role: "support" });
      await page.evaluate(axe.source);

      const records = [`machines/${machine.id}`, `licenses/${encodeURIComponent(license_key)}`];
      for (const place of [...SECTIONS.toReversed(), ...records]) {
        await visit(`/${place}`);
        expect(
          await page.locator("main img, main script, main bdi *:not(code), [role=alert]").count(),
          place,
        ).toBe(0);
        expect(
          await page.evaluate("document.documentElement.scrollWidth - innerWidth"),
          place,
        ).toBeLessThanOrEqual(0);
        expect(await accessibilityFaults(page), place).toEqual([]);
      }
      expect(await page.locator("h1").textContent()).toBe(HOSTILE);
      for (const name of ["Edit", "Suspend"]) {
        await click(name);
        expect(await dialog.evaluate((box) => box.scrollWidth - box.clientWidth), name).toBe(0);
        expect(await accessibilityFaults(page), name).toEqual([]);
        await click("Cancel");
      }
    },
    240_000,
  );

  test("a licence is found and suspended with the keyboard alone", async () => {
    const { page, dialog, sees, license } = await openConsole();
    const focused = () => page.evaluate("document.activeElement.textContent");
    const reach = async (text: string, key = "Tab") => {
      await waitUntilLoaded(page);
      for (let presses = 0; presses < 30 && (await focused()) !== text; presses++)
        await page.keyboard.press(key);
      expect(await focused()).toBe(text);
      await page.keyboard.press("Enter");
    };
    await reach("Licences", "Shift+Tab");
    await reach("Acme");
    await reach("Suspend");
    await dialog.waitFor();
    await page.keyboard.press("Escape");
    await dialog.waitFor({ state: "detached" });
    expect(await focused()).toBe("Suspend");
    await page.keyboard.press("Enter");
    await dialog.waitFor();
    await page.keyboard.type("Unpaid\n");
    await sees("Reason: Unpaid");
    expect((await license()).status).toBe("SUSPENDED");
  });

  test.each([
    ["read-only", ["Copy", "Download"]],
    ["support", ["Copy", "Download", "Edit", "Regenerate key", "Renew", "Suspend"]],
  ] as const)("the role %s is offered only what it may do", async (role, buttons) => {
    const { page, visit, key, sees } = await openConsole({ role });
    await visit(`/licenses/${key}`);
    expect((await page.locator("main button").allInnerTexts()).sort()).toEqual(buttons);
    expect(await page.getByRole("navigation").innerText()).not.toMatch(/Webhooks|Admin tokens/);
    await visit("/tokens");
    await sees("your token may not see it");
  });

  test("an expired session returns to the sign-in page, and the browser never stores the token", async () => {
    const { page, clock, token } = await openConsole();
    const readable = "JSON.stringify([document.cookie, localStorage, sessionStorage, location.href])";
    expect(await page.evaluate(readable)).not.toMatch(new RegExp(`${token}|leasehold_`));
    await waitUntilLoaded(page);
    await clock.advance(DAY);
    await page.getByRole("link", { name: "Machines", exact: true }).click();
    await page.getByRole("heading", { name: "Sign in" }).waitFor();
  });

  test("Trusted Types make the browser refuse HTML assigned from a string", async () => {
    const { page, faults } = await openConsole();
    await expect(page.evaluate("document.body.innerHTML = '<b>'")).rejects.toThrow(/TrustedHTML/);
    await expect.poll(() => faults.splice(0).length).toBe(1);
  });
});
