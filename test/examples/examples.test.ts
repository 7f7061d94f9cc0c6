import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { expect, test } from "vitest";
import { deploy } from "../check/deploy.ts";

const example = (path: string) => join(import.meta.dirname, "../../examples", path);

test("the web service opens a route when its feature is sold, and stops when revoked", async () => {
  const site = await deploy();
  await site.startAgent("pro");
  const service = site.node([example("web-service/server.js"), site.vendor, site.dataDir, "0"]);
  const [url] = await service.said(/http:\S+(?=\n)/);
  const statusOf = async (path: string) => (await fetch(url + path)).status;
  expect([await statusOf("/"), await statusOf("/reports")]).toEqual([200, 402]);
  await site.asVendor("license", "update", site.key, "--feature", "reports=true");
  await site.asCustomer("agent", "sync");
  await expect.poll(() => statusOf("/reports")).toBe(200);
  await site.order("revoke");
  expect(await service.finished).toMatchObject({ status: 2, stderr: expect.stringContaining("revoked") });
});

test("the desktop application activates by a typed key, and remembers it offline as a single bundle", async () => {
  const site = await deploy();
  const app = example("desktop/app.js");
  const first = await site.node([app, site.vendor, site.dataDir], { input: `?\n${site.key}\nhello\n` })
    .finished;
  expect(first.stdout).toMatch(/Read-only \(not_activated\).*Not activated.*Editing is on.*Saved: hello/s);
  await site.server?.stop();
  const outfile = join(site.directory, "main.mjs");
  const js = 'const require = process.getBuiltinModule("module").createRequire(import.meta.url);';
  await build({ entryPoints: [app], bundle: true, platform: "node", format: "esm", outfile, banner: { js } });
  const second = await site.node([outfile, site.vendor, site.dataDir], { input: "again\n" }).finished;
  expect(second).toMatchObject({ status: 0, stdout: expect.stringContaining("Saved: again") });
});

test("the till sells offline under a token, keeps no plain text, and shows its receipts without an agent", async () => {
  const site = await deploy();
  const agent = await site.startAgent("pro");
  await site.asCustomer("files", "keygen", "--keystore");
  const { machine_id } = await site.asCustomer("agent", "sync");
  const { token } = await site.asVendor(
    "token",
    "issue",
    "--machine",
    machine_id,
    "--package",
    "pro",
    "--claim",
    "cashier=front-desk",
  );
  await site.server?.stop();
  const till = (SHIFT_TOKEN: string, ...args: string[]) =>
    site.node([example("till/till.js"), site.dataDir, ...args], { env: { SHIFT_TOKEN } }).finished;
  const sale = await till(token, "sell", "Espresso", "350");
  expect(sale.stdout, sale.stderr).toBe("Sold Espresso.\n");
  expect((await till("forged", "sell", "Tea", "200")).status).toBe(1);
  await agent.stop();
  expect((await till(token, "sell", "Tea", "200")).status).toBe(2);
  expect((await till("", "receipts")).stdout).toBe("Espresso 3.50, sold by front-desk\n");
  const stored = readdirSync(site.dataDir, { recursive: true, withFileTypes: true }).filter((entry) =>
    entry.isFile(),
  );
  expect(
    stored.filter(({ parentPath, name }) => readFileSync(join(parentPath, name)).includes("Espresso")),
  ).toEqual([]);
});
