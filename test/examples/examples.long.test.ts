import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { expect, test } from "vitest";
import { deploy } from "../check/deploy.ts";

const example = (path: string) => join(import.meta.dirname, "../../examples", path);

test("the web service enables a route when its feature is added, and stops when the licence is revoked", async () => {
  const deployment = await deploy();
  await deployment.startAgent("pro");
  const service = deployment.node([
    example("web-service/server.js"),
    deployment.vendor,
    deployment.dataDir,
    "0",
  ]);
  const [url] = await service.waitForOutput(/http:\S+(?=\n)/);
  const statusOf = async (path: string) => (await fetch(url + path)).status;
  expect([await statusOf("/"), await statusOf("/reports")]).toEqual([200, 402]);
  await deployment.asVendor("license", "update", deployment.key, "--feature", "reports=true");
  await deployment.asCustomer("agent", "sync");
  await expect.poll(() => statusOf("/reports")).toBe(200);
  await deployment.order("revoke");
  expect(await service.finished).toMatchObject({ status: 2, stderr: expect.stringContaining("revoked") });
});

test("the desktop application activates by a typed key, and remembers it offline as a single bundle", async () => {
  const deployment = await deploy();
  const app = example("desktop/app.js");
  const first = await deployment.node([app, deployment.vendor, deployment.dataDir], {
    input: `?\n${deployment.key}\nhello\n`,
  }).finished;
  expect(first.stdout).toMatch(/Read-only \(not_activated\).*Not activated.*Editing is on.*Saved: hello/s);
  await deployment.server?.stop();
  const outfile = join(deployment.directory, "main.mjs");
  const js = 'const require = process.getBuiltinModule("module").createRequire(import.meta.url);';
  await build({ entryPoints: [app], bundle: true, platform: "node", format: "esm", outfile, banner: { js } });
  const second = await deployment.node([outfile, deployment.vendor, deployment.dataDir], { input: "again\n" })
    .finished;
  expect(second).toMatchObject({ status: 0, stdout: expect.stringContaining("Saved: again") });
});

test("the till sells offline under a token, keeps no plain text, and shows its receipts without an agent", async () => {
  const deployment = await deploy();
  const agent = await deployment.startAgent("pro");
  await deployment.asCustomer("files", "keygen", "--keystore");
  const { machine_id } = await deployment.asCustomer("agent", "sync");
  const { token } = await deployment.asVendor(
    "token",
    "issue",
    "--machine",
    machine_id,
    "--package",
    "pro",
    "--claim",
    "cashier=front-desk",
  );
  await deployment.server?.stop();
  const till = (SHIFT_TOKEN: string, ...args: string[]) =>
    deployment.node([example("till/till.js"), deployment.dataDir, ...args], { env: { SHIFT_TOKEN } })
      .finished;
  const sale = await till(token, "sell", "Espresso", "350");
  expect(sale.stdout, sale.stderr).toBe("Sold Espresso.\n");
  expect((await till("forged", "sell", "Tea", "200")).status).toBe(1);
  await agent.stop();
  expect((await till(token, "sell", "Tea", "200")).status).toBe(2);
  expect((await till("", "receipts")).stdout).toBe("Espresso 3.50, sold by front-desk\n");
  const stored = readdirSync(deployment.dataDir, { recursive: true, withFileTypes: true }).filter((entry) =>
    entry.isFile(),
  );
  expect(
    stored.filter(({ parentPath, name }) => readFileSync(join(parentPath, name)).includes("Espresso")),
  ).toEqual([]);
});
