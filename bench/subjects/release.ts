/** Heartbeats and checks of this checkout, against those of the first release. Each version runs its own programs. */
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { systemClock } from "../../src/platform/clock.ts";
import { loadVendor } from "../../src/protocol/vendor.ts";
import type { Transport } from "../../src/transport/transport.ts";
import { buildCommit, RELEASED_COMMIT } from "../../test/compatibility/build-commit.ts";
import { Child, COMMAND, freePort } from "../../test/support/child.ts";
import { WireMachine } from "../../test/support/wire-machine.ts";
import { httpRequest, rate } from "../fleet/load.ts";
import { median, report, timed } from "../report.ts";

const MACHINES = 1000;
const CHECKS = 2000;
const ROUNDS = 31;

type Rates = Record<"heartbeats" | "checks", () => Promise<number>>;

const sendingTo =
  (origin: string): Transport =>
  async ({ url, ...init }) => {
    const response = await fetch(origin + new URL(url).pathname, init);
    return { status: response.status, headers: {}, body: await response.text() };
  };

async function deploy(root: string, cwd: string, children: Child[]): Promise<Rates> {
  const start = (line: string): Child => {
    const args = [join(root, "dist/cli/main.cjs"), ...line.split(" ")];
    const child = new Child(process.execPath, args, { cwd, env: { LEASEHOLD_KEYSTORE_BACKEND: "file" } });
    children.push(child);
    return child;
  };
  const port = await freePort();
  const origin = `http://127.0.0.1:${port}`;
  await start(`server init --data-dir V --url ${origin}`).finished;
  const issue = start(
    `license issue --data-dir V --customer Acme --package pro --machines ${MACHINES + 1} --json`,
  );
  await issue.finished;
  const { license_key } = issue.json;
  await start(`server start --data-dir V --listen 127.0.0.1:${port}`).waitForOutput(/listening/);
  await start(`agent start --data-dir D --vendor V/vendor.json --key ${license_key}`).waitForOutput(
    /listening/,
  );
  await start("agent sync --data-dir D").finished;

  const vendor = join(cwd, "V/vendor.json");
  const server = { transport: sendingTo(origin), clock: systemClock, vendor: loadVendor(vendor) };
  const machines = Array.from({ length: MACHINES }, () => new WireMachine(server, license_key));
  for (const machine of machines) await machine.activate();
  const { connect } = await import(pathToFileURL(join(root, "dist/client/index.js")).href);
  const session = connect({ vendor, dataDir: join(cwd, "D") });
  const check = async (): Promise<void> => {
    for (let count = 0; count < CHECKS; count++)
      if (!(await session.check("pro")).licensed) throw new Error("The agent refused the check.");
  };
  return {
    heartbeats: () =>
      rate(
        port,
        machines.map((machine) => httpRequest(machine.request("heartbeat"))),
      ),
    checks: async () => (1000 * CHECKS) / (await timed(check)),
  };
}

export async function run(): Promise<void> {
  const directories = [0, 1].map(() => mkdtempSync(join(tmpdir(), "lh-release-")));
  const children: Child[] = [];
  try {
    const current = await deploy(join(dirname(COMMAND), "../.."), directories[0], children);
    const released = await deploy(buildCommit(RELEASED_COMMIT), directories[1], children);
    for (const name of ["heartbeats", "checks"] as const) {
      const pairs: number[][] = [];
      for (let round = -5; round < ROUNDS; round++) {
        const pair = [await current[name](), await released[name]()];
        if (round >= 0) pairs.push(pair);
      }
      const [ours, theirs] = [0, 1].map((side) => Math.round(median(pairs.map((pair) => pair[side]))));
      const share = 100 * median(pairs.map(([a, b]) => a / b));
      report(`${name}, of the first release's`, share, "%", `${ours}/s against ${theirs}/s`, { atLeast: 95 });
    }
  } finally {
    await Promise.all(children.filter(({ running }) => running).map((child) => child.stop()));
    for (const directory of directories) rmSync(directory, { recursive: true, force: true });
  }
}
