import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { deploy } from "../check/deploy.ts";
import { appliance } from "../examples/zid-appliance.ts";
import { COMMAND } from "../support/child.ts";
import { hasPrograms } from "../support/requirements.ts";
import { daemons } from "./daemons.ts";

const ROOT = join(import.meta.dirname, "../..");

test.runIf(hasPrograms("socat", "openssl", "pgrep"))(
  "the zid-packages example follows a real licence, even if one stop command hangs",
  async () => {
    const site = await deploy("--package zid-proxy --package zid-logs");
    const box = appliance();
    const socket = join(site.directory, "zid-packages.sock");
    await site.startAgent("zid-proxy", {
      flags: ["--config", box.config],
      env: { LEASEHOLD_AGENT_SOCKET: socket },
    });
    const version1 = async () =>
      (
        await site.spawn("sh", [join(ROOT, "clients/leasehold.sh"), "zid-proxy", site.vendor, socket])
          .finished
      ).json.reason;

    const licensed = ["zid-appid", "zid-logs", "zid-proxy", "zid-threatd"];
    await expect.poll(box.running).toEqual(licensed);
    box.write("/usr/local/etc/rc.d/zid_logs.hang", "");
    await site.order("suspend");
    await expect.poll(() => [box.running(), box.rules()]).toEqual([["zid-logs"], []]);
    expect(await version1()).toBe("suspended");
    await site.order("resume");
    await expect.poll(box.running).toEqual(licensed);
    expect(await version1()).toBe("valid");
    expect((await site.asCustomer("agent", "status")).services).toHaveLength(7);
  },
);

test("restarting the agent stops no program, even offline, and removing it stops all that check", async () => {
  const site = await deploy();
  const service = daemons()("service");
  const config = join(site.directory, "agent.toml");
  writeFileSync(config, `[[service]]\npackage = "pro"\nrc = "${service.rc}"\n`);
  const start = () => site.startAgent("pro", { flags: ["--config", config] });
  const program = (reconnect: string) =>
    site.node([
      COMMAND,
      "run",
      "pro",
      "--data-dir",
      site.dataDir,
      "--reconnect",
      reconnect,
      "--",
      "sh",
      "-c",
      "echo working; exec sleep 600",
    ]);

  let agent = await start();
  const patient = program("10m");
  await patient.waitForOutput(/working/);
  await expect.poll(service.running).toBe(true);
  await site.server?.stop();
  for (const signal of ["SIGTERM", "SIGKILL"] as const) {
    await agent.stop(signal);
    agent = await start();
  }
  const prompt = program("200ms");
  await prompt.waitForOutput(/working/);
  expect([patient.running, service.running()]).toEqual([true, true]);
  expect(service.calls().filter((call) => call !== "onestatus")).toEqual(["onestart"]);

  await agent.stop();
  expect(await prompt.finished).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("agent_unreachable"),
  });
});
