import { expect, onTestFinished, test } from "vitest";
import { check, watch } from "../../src/client/index.ts";
import { COMMAND } from "../support/child.ts";
import { deploy } from "./deploy.ts";

test.runIf(process.platform !== "win32")(
  "1,003 watchers under a limit of 1,024 descriptors stay licensed, stop no heartbeat, and all see a revocation",
  async () => {
    const site = await deploy();
    const { dataDir, vendor, licenseFile } = site;
    const start = [
      COMMAND,
      "agent",
      "start",
      "--data-dir",
      dataDir,
      "--vendor",
      vendor,
      "--license",
      licenseFile,
    ];
    const agent = site.spawn("sh", ["-c", 'ulimit -n 1024 && exec "$@"', "sh", process.execPath, ...start]);
    await agent.waitForOutput(/listening/);
    // With no time to reconnect, a watcher that took its eviction for a lost agent would report that at once.
    const options = { vendor, dataDir, package: "pro", timeoutSeconds: 60, reconnectSeconds: 0 };
    expect((await check(options)).licensed).toBe(true);

    const reasons = new Set<string>();
    const watchers = await Promise.all(
      Array.from({ length: 1003 }, () => watch(options, ({ reason }) => reasons.add(reason))),
    );
    onTestFinished(() => {
      for (const watcher of watchers) watcher.close();
    });
    expect(watchers.filter(({ licensed }) => !licensed).length).toBe(0);
    expect(await site.asCustomer("agent", "sync")).toMatchObject({ mode: "OK", alerts: [] });
    expect((await site.asCustomer("check", "pro")).licensed).toBe(true);

    await site.order("revoke");
    await expect.poll(() => watchers.filter(({ licensed }) => licensed).length).toBe(0);
    await expect.poll(() => [...reasons]).toEqual(["revoked"]);
    expect(agent.stderr.match(/check socket is full/g)).toHaveLength(1);
  },
);
