import { expect, onTestFinished, test } from "vitest";
import { check, watch } from "../../src/client/index.ts";
import { deploy } from "./deploy.ts";

test("a watcher is told when the offline grace period expires", async () => {
  const site = await deploy("--package pro --heartbeat 1s --grace 4s");
  await site.startAgent("pro");
  const watcher = await watch({ ...site, package: "pro", intervalSeconds: 3600 });
  onTestFinished(() => watcher.close());
  await site.server?.stop();
  await expect
    .poll(() => watcher.answer)
    .toMatchObject({ licensed: false, mode: "EXPIRED", reason: "offline_too_long" });
});

test("a HARDWARE_BOUND licence satisfies the client without a server", async () => {
  const site = await deploy();
  await site.server?.stop();
  const { fingerprint } = await site.asCustomer("agent", "fingerprint");
  const flags = ["--customer", "Acme", "--package", "bound", "--fingerprint", fingerprint, "-o", "bound.lic"];
  await site.asVendor("license", "issue", ...flags);
  await site.startAgent("bound", { flags: ["--license", "bound.lic"] });
  expect(await check({ ...site, package: "bound" })).toMatchObject({
    licensed: true,
    mode: "OK",
    valid_until: 0,
  });
});
