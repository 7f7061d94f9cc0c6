import { spawnSync } from "node:child_process";
import { appendFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { systemClock } from "../../src/platform/clock.ts";
import { loadVendor } from "../../src/protocol/vendor.ts";
import { Child, COMMAND, leaseholdJson, until } from "../support/child.ts";
import { available, hasPrograms } from "../support/requirements.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { WireMachine } from "../support/wire-machine.ts";
import { connectToNode } from "./nodes.ts";

const canMount =
  hasPrograms("unshare", "nsenter") &&
  available("root, with namespaces", spawnSync("unshare", ["-m", "true"]).status === 0);

/** A tmpfs in a mount namespace of its own, so that it ends with the test. */
async function smallDisk() {
  const path = temporaryDirectory();
  const start = (program: string, args: string[]) => {
    const child = new Child(program, args);
    onTestFinished(async () => void (await child.stop("SIGKILL")));
    return child;
  };
  const holder = start("unshare", [
    "-m",
    "sh",
    "-c",
    'mount -t tmpfs -o size=6m none "$0" && echo mounted && exec sleep 600',
    path,
  ]);
  await holder.waitForOutput(/mounted/);
  const fromOutside = (name: string) => join(`/proc/${holder.process.pid}/root`, path, name);
  return {
    path,
    fromOutside,
    leasehold: (...args: string[]) =>
      start("nsenter", [
        "-m",
        "-t",
        String(holder.process.pid),
        process.execPath,
        COMMAND,
        ...args,
        "--data-dir",
        path,
      ]),
    fill: () =>
      expect(() => appendFileSync(fromOutside("filler"), Buffer.alloc(7 * 2 ** 20))).toThrow(/ENOSPC/),
    free: () => rmSync(fromOutside("filler")),
  };
}

test.runIf(canMount)(
  "on a full disk a node is unready, can be backed up to another disk, and recovers",
  async () => {
    const disk = await smallDisk();
    const run = (...args: string[]) => disk.leasehold(...args, "--json").finished;
    const elsewhere = temporaryDirectory();
    const expectWorkingBackup = async (name: string) => {
      const [file, copy] = [join(elsewhere, name), ["--data-dir", temporaryDirectory()]];
      expect(await run("server", "backup", file)).toMatchObject({ status: 0 });
      await leaseholdJson(["server", "restore", file, ...copy]);
      expect(await leaseholdJson(["license", "list", ...copy])).toMatchObject([
        { customer: "Acme", seats_used: 1 },
      ]);
    };
    await run("server", "init", "--url", "http://licensing.test");
    const issued = await run(
      "license",
      "issue",
      "--customer",
      "Acme",
      "--package",
      "pro",
      "-o",
      join(elsewhere, "a.lic"),
    );
    const node = await connectToNode(disk.leasehold("server", "start", "--listen", "127.0.0.1:0"));
    const vendor = loadVendor(disk.fromOutside("vendor.json"));
    const machine = new WireMachine({ ...node, clock: systemClock, vendor }, issued.json.license_key);
    expect(await machine.activate()).toBe("ACTIVE");

    disk.fill();
    await until("a heartbeat to fail", async () => (await machine.heartbeat()) === "SERVER_UNAVAILABLE");
    const readiness = await fetch(`${node.url}/readyz`);
    expect([readiness.status, await readiness.text()]).toEqual([
      503,
      expect.stringContaining("disk is full"),
    ]);
    await expectWorkingBackup("while-running");
    const refused = await run("server", "backup", join(disk.path, "here"));
    expect(refused.stdout + refused.stderr).toContain("DISK_FULL");

    disk.free();
    expect([await machine.heartbeat(), await node.status("/readyz")]).toEqual(["ACTIVE", 200]);

    await node.child.stop();
    disk.fill();
    await expectWorkingBackup("while-stopped");
  },
);
