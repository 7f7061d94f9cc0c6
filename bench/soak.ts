/**
 * `npm run soak -- [MINUTES]` runs a real server and agent with a rotation every second, and reports whether
 * their memory, descriptors or disk use grow. Linux only.
 */
import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "../src/client/index.ts";
import { connectAdmin } from "../src/server/index.ts";
import { type Child, freePort, leaseholdJson, spawnLeasehold } from "../test/support/child.ts";
import { median, report, summary } from "./report.ts";

const minutes = Number(process.argv[2] ?? 10);
const cwd = mkdtempSync(join(tmpdir(), "leasehold-soak-"));
const env = {
  LEASEHOLD_KEYSTORE_BACKEND: "file",
  LEASEHOLD_SECRETS_ROTATE_EVERY: "1s",
  LEASEHOLD_SECRETS_MAX_GRACE: "5",
  // The smallest audit log, filled quickly, so that it reaches its bound in the first half.
  LEASEHOLD_AUDIT_MAX_MEGABYTES: "1",
  LEASEHOLD_AUDIT_VALIDATIONS_PER_MINUTE: "600",
  // Under load V8 doubles its young generation every few minutes, up to 32 MB, which would look like a leak.
  NODE_OPTIONS: "--max-semi-space-size=1",
};
const json = (command: string) => leaseholdJson(command.split(" "), { cwd, env });
const children: Child[] = [];

async function start(command: string): Promise<Child> {
  const child = spawnLeasehold(command.split(" "), { cwd, env });
  children.push(child);
  await child.waitForOutput(/listening/);
  return child;
}

function usageOf({ process: { pid } }: Child, directory: string) {
  const sizeOf = (name: string) => statSync(join(cwd, directory, name), { throwIfNoEntry: false })?.size ?? 0;
  const names = readdirSync(join(cwd, directory), { recursive: true, encoding: "utf8" });
  return {
    "memory in MB": Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]) / 1024,
    descriptors: readdirSync(`/proc/${pid}/fd`).length,
    "disk in KB": names.reduce((sum, name) => sum + sizeOf(name), 0) / 1024,
  };
}

try {
  const listen = `127.0.0.1:${await freePort()}`;
  const { admin_token, vendor_file } = await json(`server init --data-dir vendor --url http://${listen}`);
  const server = await start(`server start --data-dir vendor --listen ${listen}`);
  await json("license issue --data-dir vendor --customer Acme --package pro --heartbeat 1s -o acme.lic");
  const agent = await start(`agent start --data-dir till --vendor ${vendor_file} --license acme.lic`);
  const { machine_id } = await json("agent sync --data-dir till");
  const admin = connectAdmin({ url: `http://${listen}`, token: admin_token });

  const samples: Record<"agent" | "server", ReturnType<typeof usageOf>>[] = [];
  let [uses, failures] = [0, 0];
  for (const end = performance.now() + minutes * 60_000; performance.now() < end; await sleep(500)) {
    const session = await connect({ vendor: vendor_file, dataDir: join(cwd, "till") });
    const mint = { package: "pro", ttl_seconds: 3 };
    const { token } = await admin<{ token: string }>("POST", `/machines/${machine_id}/tokens`, mint);
    for (let round = 0; round < 20; round++, uses++) {
      if (!(await session.check("pro")).licensed || !(await session.validate(token)).valid) failures++;
    }
    session.close();
    samples.push({ agent: usageOf(agent, "till"), server: usageOf(server, "vendor") });
  }

  const rotations = Math.max(...(await json("secret list --data-dir till")).map(({ version }) => version));
  report("failures", failures, "", `${uses} checks and validations, ${rotations} rotations`, { atMost: 0 });
  const tenth = Math.floor(samples.length / 10);
  for (const who of ["agent", "server"] as const) {
    for (const what of Object.keys(samples[0][who])) {
      const [middle, last] = [5, 9].map((nth) =>
        median(samples.slice(nth * tenth, (nth + 1) * tenth).map((each) => each[who][what])),
      );
      const basis = `${middle.toFixed(0)} in the sixth tenth of the run, ${last.toFixed(0)} in the last`;
      report(`${who}'s ${what}`, last / middle, "x", basis, { atMost: 1.1 });
    }
  }
  console.log(summary());
} finally {
  await Promise.all(children.map((child) => child.stop()));
  rmSync(cwd, { recursive: true, force: true });
}
