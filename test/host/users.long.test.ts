/** The single-file agent, run as root and as users that have no account. */
import { chmodSync, chownSync, cpSync, mkdirSync, readdirSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { openAgent } from "../../src/agent/index.ts";
import { HOST_ID, startChecks, vendorFile } from "../check/fixture.ts";
import { killAfterTest } from "../support/background.ts";
import { Child, COMMAND } from "../support/child.ts";
import { available, hasPrograms } from "../support/requirements.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const USER = 54_321;
const GROUP = "4242";

/** Node and the agent are copied, because their own directories may be readable only by root. */
function machine() {
  const cwd = temporaryDirectory();
  const home = join(cwd, "home");
  chmodSync(cwd, 0o755);
  mkdirSync(home, { mode: 0o755 });
  chownSync(home, USER, USER);
  cpSync(process.execPath, join(cwd, "node"), { dereference: true });
  cpSync(join(dirname(COMMAND), "../leasehold-agent.cjs"), join(cwd, "agent.cjs"));
  writeFileSync(join(cwd, "vendor.json"), JSON.stringify(vendorFile));
  writeFileSync(join(cwd, "host-id"), HOST_ID);
  const usual = { HOME: home, XDG_DATA_HOME: undefined, LEASEHOLD_AGENT_HOST_ID_FILE: join(cwd, "host-id") };
  const run = (uid: number, line: string, env = {}, groups = GROUP) => {
    const words = `--reuid ${uid} --regid ${uid} --groups ${groups} ./node agent.cjs ${line}`.split(" ");
    return killAfterTest(new Child("setpriv", words, { cwd, env: { ...usual, ...env } }));
  };
  const startsAs = async (uid: number, flags = "") => {
    const agent = run(uid, `agent start --vendor vendor.json${flags}`);
    await agent.waitForOutput(/listening/);
    await agent.stop();
  };
  const rootsFiles = () =>
    readdirSync(home, { recursive: true }).filter((name) => statSync(join(home, `${name}`)).uid === 0);
  return { cwd, home, run, startsAs, rootsFiles };
}

const canSwitchUser = hasPrograms("setpriv") && available("root", process.getuid?.() === 0);

describe.runIf(canSwitchUser)("root with a user's HOME", () => {
  test("is refused before it writes anything, whether or not the user's agent has run", async () => {
    const { home, run, startsAs, rootsFiles } = machine();
    vi.stubEnv("HOME", home).stubEnv("XDG_DATA_HOME", "");
    onTestFinished(() => void vi.unstubAllEnvs());
    for (let round = 0; round < 2; round++) {
      for (const command of [
        "agent start",
        "agent activate --key AAAA-BBBB",
        "agent prepare-image --yes",
        "keystore recovery create",
        "keystore migrate --to file",
      ]) {
        const { json } = await run(0, `${command} --vendor vendor.json --json`).finished;
        expect(json).toMatchObject({
          code: "PERMISSION_DENIED",
          remedy: expect.stringContaining(`#${USER}`),
        });
      }
      await expect(openAgent({ vendor: vendorFile })).rejects.toMatchObject({ code: "PERMISSION_DENIED" });
      await run(0, "doctor --vendor vendor.json").finished;
      expect(rootsFiles()).toEqual([]);
      await startsAs(USER);
    }
  });

  test("can still ask the user's running agent", async () => {
    const { run } = machine();
    await run(USER, "agent start --vendor vendor.json").waitForOutput(/listening/);
    for (const command of ["agent status", "check app"]) {
      expect((await run(0, `${command} --vendor vendor.json --json`).finished).json.reason).toBe(
        "not_activated",
      );
    }
  });

  test("may use a user's open directory outside that home, such as a volume, but not a private one", async () => {
    const { cwd, run, startsAs } = machine();
    for (const [name, mode] of Object.entries({ volume: 0o755, private: 0o700 })) {
      mkdirSync(join(cwd, name), { mode });
      chownSync(join(cwd, name), USER, USER);
    }
    for (let start = 0; start < 2; start++) await startsAs(0, " --data-dir volume");
    const refused = await run(0, "agent start --vendor vendor.json --data-dir private --json").finished;
    expect(refused.json.code).toBe("PERMISSION_DENIED");
  });
});

describe.runIf(canSwitchUser)("a user with no HOME and no account", () => {
  const homeless = { HOME: undefined };

  test("can check and run through a socket, and can run whatever else needs no home", async () => {
    const { cwd, run } = machine();
    await startChecks({ socket: join(cwd, "shared/agent.sock"), group: GROUP });
    const agent = "app --vendor vendor.json --socket shared/agent.sock";
    for (const line of [`check ${agent}`, `run ${agent} -- true`, "service print", "agent fingerprint"]) {
      const { status, stderr } = await run(USER, line, homeless).finished;
      expect([line, status, stderr]).toEqual([line, 0, ""]);
    }
    const search = await run(USER, "check app --vendor vendor.json --json", homeless).finished;
    expect([search.status, search.json.reason]).toEqual([2, "agent_unreachable"]);
  });

  test("is told to name a data directory for an agent", async () => {
    const { json } = await machine().run(USER, "agent start --vendor vendor.json --json", homeless).finished;
    expect(json).toMatchObject({ code: "USAGE", error: expect.stringContaining("no home directory") });
  });
});

test.runIf(canSwitchUser)("an agent starts only as a member of its socket's group, and says so", async () => {
  const { home, run } = machine();
  const env = { LEASEHOLD_AGENT_SOCKET: join(home, "s"), LEASEHOLD_AGENT_SOCKET_GROUP: GROUP };
  const outsider = await run(USER, "agent start --vendor vendor.json", env, "4243").finished;
  expect(outsider.stderr).toContain(`not in group ${GROUP}`);
  await run(USER, "agent start --vendor vendor.json", env).waitForOutput(/listening/);
  expect(statSync(join(home, "s")).gid).toBe(Number(GROUP));
});
