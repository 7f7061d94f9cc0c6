import { spawnSync } from "node:child_process";
import { chmodSync, cpSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { killAfterTest } from "../support/background.ts";
import { Child, COMMAND } from "../support/child.ts";
import { available, hasPrograms } from "../support/requirements.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { HOST_ID, startChecks, vendorFile } from "./fixture.ts";

const GROUP = "4242";
const CHECK = "./node agent.cjs check app --vendor vendor.json --json";

// Its own host name, /run and /var. The mounts are private to it, and end with it.
const CONTAINER = `
  hostname elsewhere
  mount -t tmpfs none /run && mount -t tmpfs none /var || exit
  mkdir /run/${vendorFile.app_name} /var/db
  mount --bind shared /run/${vendorFile.app_name}
  echo "$1" >/var/db/uniqueid
  exec setpriv --reuid 65534 --regid 65534 --groups ${GROUP} ${CHECK}`;

/** A directory that anyone may enter, with all that a program needs. Node's own directory may be readable only by root. */
async function sharedAgent(): Promise<string> {
  const cwd = temporaryDirectory();
  chmodSync(cwd, 0o755);
  cpSync(process.execPath, join(cwd, "node"), { dereference: true });
  cpSync(join(dirname(COMMAND), "../leasehold-agent.cjs"), join(cwd, "agent.cjs"));
  writeFileSync(join(cwd, "vendor.json"), JSON.stringify(vendorFile));
  writeFileSync(join(cwd, "host-id"), HOST_ID);
  await startChecks({ socket: join(cwd, "shared/agent.sock"), group: GROUP });
  return cwd;
}

const canIsolate =
  hasPrograms("setpriv", "unshare") &&
  available("root, with namespaces", spawnSync("unshare", ["-mu", "true"]).status === 0);

describe.runIf(canIsolate)("through a shared socket", () => {
  test("another user may check, but only as a member of the group", async () => {
    const options = { cwd: await sharedAgent(), env: { LEASEHOLD_AGENT_HOST_ID_FILE: "host-id" } };
    const asMemberOf = async (group: string) => {
      const line = `--reuid 65534 --regid 65534 --groups ${group} ${CHECK} --socket shared/agent.sock`;
      return (await new Child("setpriv", line.split(" "), options).finished).json;
    };
    expect(await asMemberOf(GROUP)).toMatchObject({ licensed: true });
    expect(await asMemberOf("4243")).toMatchObject({
      licensed: false,
      message: expect.stringContaining("permission was denied"),
    });
  });

  test("run, as a container's first process, does not wait for zombies that nothing will reap", async () => {
    const { dataDir } = await startChecks();
    const run = [process.execPath, COMMAND, "run", "app", "--data-dir", dataDir, "--stop-timeout", "1h"];
    const first = new Child("unshare", [
      "-p",
      "--kill-child",
      "--mount-proc",
      ...run,
      "--",
      "sh",
      "-c",
      "sleep 600 & exit 7",
    ]);
    expect((await killAfterTest(first).finished).status).toBe(7);
  });

  test("a container finds the agent by its vendor file, and is licensed only with the host's id", async () => {
    const cwd = await sharedAgent();
    const withHostId = async (id: string) =>
      (
        await new Child("unshare", ["-mu", "--propagation", "private", "sh", "-c", CONTAINER, "sh", id], {
          cwd,
        }).finished
      ).json.reason;
    expect([await withHostId(HOST_ID), await withHostId("its-own")]).toEqual(["valid", "bad_reply"]);
  });
});
