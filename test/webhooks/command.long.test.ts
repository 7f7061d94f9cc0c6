import { Webhook } from "standardwebhooks";
import { expect, onTestFinished, test } from "vitest";
import { freePort, leaseholdJson, spawnLeasehold } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { startReceiver } from "./receiver.ts";

test("a licence issued while the server was down is announced once it runs", async () => {
  const [dataDir, receiver, address] = [
    temporaryDirectory(),
    await startReceiver(),
    `127.0.0.1:${await freePort()}`,
  ];
  const run = (...args: string[]) => leaseholdJson([...args, "--data-dir", dataDir], { cwd: dataDir });
  await run("server", "init", "--url", `http://${address}`);
  const { id, secret } = await run("webhook", "add", receiver.url, "--event", "license.*");
  const { license_key } = await run(
    "license",
    "issue",
    "--customer",
    "Acme",
    "--package",
    "app",
    "-o",
    "a.lic",
  );

  const server = spawnLeasehold(["server", "start", "--data-dir", dataDir, "--listen", address]);
  onTestFinished(async () => void (await server.stop()));
  await expect
    .poll(() => run("webhook", "deliveries", id), { timeout: 60_000 })
    .toMatchObject([{ status: "delivered" }]);
  const [{ body, headers }] = receiver.messages;
  expect(new Webhook(secret).verify(body, headers)).toMatchObject({
    type: "license.issued",
    data: { target: license_key },
  });

  await run("webhook", "remove", id, "--yes");
  expect(await run("webhook", "list")).toEqual([]);
});
