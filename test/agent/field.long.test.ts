/** What customers and vendors do off the main path, with the real command and real processes. */
import { execFileSync, spawnSync } from "node:child_process";
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { CURRENT } from "../compatibility/versions.ts";
import { killAfterTest } from "../support/background.ts";
import { freePort, spawnLeasehold } from "../support/child.ts";
import { available } from "../support/requirements.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const ISSUE = "license issue --data-dir V --customer Acme --package pro -o acme.lic";

async function site() {
  const cwd = temporaryDirectory();
  writeFileSync(join(cwd, "host-id"), "till-0042\n");
  const commands = CURRENT.at(cwd, { LEASEHOLD_AGENT_HOST_ID_FILE: "host-id" });
  await commands.initServer();
  return { ...commands, cwd, read: (name: string) => readFileSync(join(cwd, name), "utf8") };
}

test("a reinstalled machine is licensed by the command that its refusal prints", async () => {
  const { json, run, startServer, cwd, read } = await site();
  const { id } = await json(`${ISSUE} --key AB12-CD34-EF56`);
  await startServer();
  writeFileSync(join(cwd, "mail.txt"), `Hello,\n\n${read("acme.lic")}\n-- \nThe vendor\n`);
  await json("agent activate --data-dir D --vendor V/vendor.json --license mail.txt");
  // Another path, so that no hardware of the machine that runs this test can prove the reinstallation.
  const { stderr } = await run("agent activate --data-dir E --vendor V/vendor.json --key ab12–cd34–ef56");
  const [, printed] = /run `leasehold (agent activate --replace [^`]+)`/.exec(stderr);
  expect(await json(printed)).toMatchObject({ licensed: true });
  expect(await json(`license show ${id} --data-dir V`)).toMatchObject({ seats_used: 1 });
});

test("a machine follows the server to its new address", async () => {
  const { json, startServer, startAgent, cwd } = await site();
  await json(ISSUE);
  const [old, port] = [await startServer(), await freePort()];
  await startAgent("--license acme.lic");
  await old.stop();
  const moved = await json(`server set-url http://127.0.0.1:${port} --data-dir V`);
  const listen = `server start --data-dir V --listen ${new URL(moved.previous_url).host}`;
  const previous = killAfterTest(spawnLeasehold(listen.split(" "), { cwd }));
  await previous.waitForOutput(/listening/);
  expect(await json("agent sync --data-dir D")).toMatchObject({ mode: "OK", server_url: moved.previous_url });
  await previous.stop();
  await startServer();
  expect(await json("agent sync --data-dir D")).toMatchObject({ mode: "OK", server_url: moved.server_url });
});

const canMount = () =>
  available(
    "the right to mount a tmpfs",
    spawnSync("unshare", ["--mount", "mount", "-t", "tmpfs", "none", "/mnt"]).status === 0 &&
      process.getuid?.() === 0,
  );

test.runIf(canMount())(
  "a hardware-bound machine restarts on a full disk, and saves again once there is space",
  async () => {
    const { json, startAgent, cwd } = await site();
    const disk = join(cwd, "D");
    mkdirSync(disk);
    execFileSync("mount", ["-t", "tmpfs", "-o", "size=512k,mode=700", "none", disk]);
    onTestFinished(() => void execFileSync("umount", ["--lazy", disk]));
    await json(`${ISSUE} --fingerprint ${(await json("agent fingerprint --data-dir D")).fingerprint}`);
    await (await startAgent("--license acme.lic")).stop();
    expect(() => writeFileSync(join(disk, "filler"), Buffer.alloc(1 << 20))).toThrow(/ENOSPC/);

    await startAgent("--license acme.lic");
    expect(await json("check pro --data-dir D")).toMatchObject({ licensed: true });
    const alerts = async (verb: string) =>
      (await json(`agent ${verb} --data-dir D`)).alerts.map(({ name }) => name);
    expect(await alerts("status")).toContain("state_unwritable");
    rmSync(join(disk, "filler"));
    expect(await alerts("sync")).not.toContain("state_unwritable");
  },
);
