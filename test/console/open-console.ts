/** A server with one licence, and a browser that is signed in to its console. */
import { readFileSync } from "node:fs";
import type { Browser, BrowserContextOptions } from "playwright-core";
import { afterAll, expect, onTestFinished } from "vitest";
import type { Role } from "../../src/server/auth/principals.ts";
import type { IssueInput } from "../../src/server/licensing/licenses/input.ts";
import { fleet } from "../seats/fleet.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { launchChromium, signIn, waitUntilLoaded } from "./chromium.ts";

let browser: Promise<Browser> | undefined;
afterAll(async () => (await browser)?.close());

interface ConsoleOptions {
  terms?: Partial<IssueInput>;
  role?: Role;
  screen?: BrowserContextOptions;
}

export async function openConsole({ terms, role, screen }: ConsoleOptions = {}) {
  const server = await fleet("sqlite", terms, { clock: new FakeClock(Date.now()) });
  const origin = await server.listen();
  browser ??= launchChromium();
  const page = await (await browser).newPage(screen);
  page.setDefaultTimeout(60_000);

  // Every test also checks that no script throws, that the content security policy is never violated, and that
  // nothing is loaded from another origin.
  const faults: string[] = [];
  page.on("pageerror", ({ message }) => faults.push(message));
  page.on(
    "console",
    (message) => /Content.Security|Trusted/i.test(message.text()) && faults.push(message.text()),
  );
  page.on("request", (request) => request.url().includes(origin) || faults.push(request.url()));
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await signIn(page, origin, role ? await server.tokenFor(role) : server.token);

  const dialog = page.getByRole("dialog");
  const click = (name: string) => page.getByRole("button", { name, exact: true }).last().click();
  const sees = (text: string | RegExp) => page.getByText(text).first().waitFor();
  return {
    ...server,
    page,
    origin,
    faults,
    dialog,
    click,
    sees,
    async visit(place: string) {
      await page.goto(`${origin}/#${place}`);
      await waitUntilLoaded(page);
    },
    /** Opens a dialog, fills in its fields by their labels, and confirms. */
    async act(name: string, fields: Record<string, string> = {}) {
      await click(name);
      for (const summary of await dialog.locator("summary").all()) await summary.click();
      for (const [label, value] of Object.entries(fields))
        await dialog.getByLabel(label, { exact: true }).fill(value);
      await dialog.locator("[type=submit]").click();
    },
    async download(name: string): Promise<string> {
      const [file] = await Promise.all([page.waitForEvent("download"), click(name)]);
      return readFileSync(await file.path(), "utf8");
    },
    upload: (label: string, buffer: Buffer) =>
      page.getByLabel(label, { exact: true }).setInputFiles({ name: "file", mimeType: "text/plain", buffer }),
  };
}
