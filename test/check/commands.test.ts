import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { startLeasehold } from "../support/background.ts";
import { leasehold } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { startChecks } from "./fixture.ts";
import { isAlive } from "./processes.ts";

describe("leasehold check", () => {
  test("prints the reply's fields, whether licensed or not", async () => {
    const { dataDir } = await startChecks();
    const [yes, no] = await Promise.all(
      ["app", "other"].map((name) => leasehold(["check", name, "--data-dir", dataDir, "--json"])),
    );
    expect(yes).toMatchObject({
      status: 0,
      json: { ok: true, licensed: true, mode: "OK", features: { reports: true } },
    });
    expect(no).toMatchObject({
      status: 2,
      json: { ok: true, licensed: false, reason: "not_entitled", valid_until: 0 },
    });
    expect(no?.stderr).toContain("The licence does not include this package.");
  });

  test("takes a socket and a vendor file in place of a data directory", async () => {
    const { socket, vendor, hostIdFile } = await startChecks();
    const env = { LEASEHOLD_AGENT_HOST_ID_FILE: hostIdFile };
    const { status, stdout } = await leasehold(["check", "app", "--socket", socket, "--vendor", vendor], {
      env,
    });
    expect([status, stdout.split("\n")[0]]).toEqual([0, "app is licensed."]);
  });

  test("reads the settings file if the agent wrote no agent.json", async () => {
    const { dataDir, socket } = await startChecks({ socket: join(temporaryDirectory(), "s") });
    rmSync(join(dataDir, "agent.json"));
    writeFileSync(
      join(dataDir, "leasehold.toml"),
      `[agent]\nsocket = "${socket}"\nhost_id_file = "host-id"\n`,
    );
    expect((await leasehold(["check", "app", "--data-dir", dataDir])).status).toBe(0);
  });

  test("exits with 2 when no agent answers, or none has ever run", async () => {
    const { dataDir, stop } = await startChecks();
    await stop();
    for (const directory of [dataDir, temporaryDirectory()]) {
      const run = await leasehold(["check", "app", "--data-dir", directory, "--json"]);
      expect(run).toMatchObject({ status: 2, json: { licensed: false, reason: "agent_unreachable" } });
    }
  });

  test("exits with 64 for a malformed name", async () => {
    expect((await leasehold(["check", "a b", "--data-dir", (await startChecks()).dataDir])).status).toBe(64);
  });
});

describe("leasehold run", () => {
  /** Runs a shell that has a child process. The shell may ignore SIGTERM. */
  async function family(flags: string[] = [], prelude = "") {
    const agent = await startChecks();
    const script = `${prelude} sleep 600 & echo $$ $! started; wait`;
    const run = startLeasehold([
      "run",
      "app",
      "--data-dir",
      agent.dataDir,
      ...flags,
      "--",
      "sh",
      "-c",
      script,
    ]);
    const pids = (await run.waitForOutput(/(\d+) (\d+) started/)).slice(1).map(Number);
    return { ...agent, run, alive: () => pids.filter(isAlive) };
  }
  const STUBBORN = "trap '' TERM;";

  test("passes on arguments, input, output and the exit status", async () => {
    const args = [
      "--data-dir",
      (await startChecks()).dataDir,
      "--",
      "sh",
      "-c",
      'cat; echo "$1"; exit 7',
      "sh",
      "--json $x",
    ];
    const run = await leasehold(["run", "app", ...args], { input: "in " });
    expect(run).toMatchObject({ status: 7, stdout: "in --json $x\n", stderr: "" });
  });

  test("starts nothing without a licence", async () => {
    const { dataDir } = await startChecks();
    const run = await leasehold(["run", "other", "--data-dir", dataDir, "--", "touch", join(dataDir, "ran")]);
    expect([run.status, existsSync(join(dataDir, "ran"))]).toEqual([2, false]);
  });

  test("names a program that does not exist", async () => {
    const run = await leasehold([
      "run",
      "app",
      "--data-dir",
      (await startChecks()).dataDir,
      "--",
      "no-such-program",
    ]);
    expect(run).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("Could not run no-such-program"),
    });
  });

  test("forwards a signal, and ends every process that the program started", async () => {
    const { run, alive } = await family(["--stop-timeout", "1s"], "trap 'exit 9' HUP;");
    expect((await run.stop("SIGHUP")).status).toBe(9);
    await expect.poll(alive).toEqual([]);
  });

  test.runIf(process.platform === "linux")(
    "suspends and resumes the program with itself, so that it never runs unchecked",
    async () => {
      const { run, alive } = await family();
      const isSuspended = (pid: unknown) => /\) T /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
      const suspended = () => [run.process.pid, ...alive()].map(isSuspended);
      run.process.kill("SIGTSTP");
      await expect.poll(suspended).toEqual([true, true, true]);
      run.process.kill("SIGCONT");
      await expect.poll(suspended).toEqual([false, false, false]);
    },
  );

  test("lets a revoked program finish before it exits with 2", async () => {
    const saved = join(temporaryDirectory(), "saved");
    const { run, licensing, alive } = await family([], `trap 'sleep 0.2; echo whole >${saved}; exit' TERM;`);
    licensing.set("revoked");
    expect(await run.finished).toMatchObject({ status: 2, stderr: expect.stringContaining("revoked") });
    expect([readFileSync(saved, "utf8"), alive()]).toEqual(["whole\n", []]);
  });

  test("kills a group that ignores SIGTERM, when the agent is gone", async () => {
    const { run, stop, alive } = await family(["--stop-timeout", "0.2", "--reconnect", "0"], STUBBORN);
    await stop();
    expect((await run.finished).status).toBe(2);
    await expect.poll(alive).toEqual([]);
  });

  test.each(["", STUBBORN])("leaves no orphan when it is itself killed: %j", async (prelude) => {
    const { run, alive } = await family(["--stop-timeout", "1s"], prelude);
    expect(alive()).toHaveLength(2);
    await run.stop("SIGKILL");
    await expect.poll(alive).toEqual([]);
  });
});
