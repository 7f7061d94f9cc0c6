import { type Browser, chromium, type Page } from "playwright-core";
import { findProgram } from "../support/requirements.ts";

export function launchChromium(): Promise<Browser> {
  const args = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
  ];
  return chromium.launch({ executablePath: findProgram("chromium"), args });
}

export async function signIn(page: Page, url: string, token: string): Promise<void> {
  await page.goto(url);
  await page.getByLabel("Admin token").fill(token);
  await page.keyboard.press("Enter");
  await page.getByRole("navigation").waitFor();
}

/** Waits until the page has a heading and nothing on it is loading. */
export async function waitUntilLoaded(page: Page): Promise<void> {
  // The page handles a change of address in a separate task, which has finished after two animation frames.
  await page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))");
  await page.locator("main:has(h1):not(:has([aria-busy=true]))").waitFor();
}
