/** Checks against the real agent, one at a time, beside a Node socket server that only echoes. */
import { createHmac, randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { connect as dial } from "node:net";
import { hostname } from "node:os";
import { join } from "node:path";
import { connect } from "../../src/client/index.ts";
import { readHostId } from "../../src/platform/host-id.ts";
import { v1Key } from "../../src/protocol/check/v1.ts";
import { Deployment } from "../../test/check/deployment.ts";
import { median, report, timed } from "../report.ts";

const CHECKS = 500_000;
const BATCH = 2000;
/** Of the batches, this many at each end are set beside the baseline. */
const SAMPLES = 30;

const ECHO = `
  const [once, kept] = process.argv.slice(1);
  net.createServer((socket) => socket.once("data", (data) => socket.end(data))).listen(once);
  net.createServer((socket) => socket.on("data", (data) => socket.write(data))).listen(kept, () => console.log("up"));`;

/** Runs one batch, and gives its rate. */
type Batch = () => Promise<number>;

async function rateOf(exchange: (index: number) => Promise<unknown>): Promise<number> {
  const elapsed = await timed(async () => {
    for (let index = 0; index < BATCH; index++) await exchange(index);
  });
  return (1000 * BATCH) / elapsed;
}

/** A connection for each request. Requests are signed beforehand, so that both sides of the ratio do the same. */
function version1(path: string, request: () => string, expected: string): Batch {
  return () => {
    const requests = Array.from({ length: BATCH }, request);
    return rateOf(
      (index) =>
        new Promise((resolve, reject) => {
          const socket = dial(path).on("error", reject);
          socket.once("data", (reply) =>
            reply.includes(expected) ? resolve(socket.destroy()) : reject(`${reply}`),
          );
          socket.write(requests[index]);
        }),
    );
  };
}

/** The baseline is taken between the batches, so a busier machine is not mistaken for a slower agent. */
async function compare(name: string, ours: Batch, echo: Batch, atLeast: number): Promise<void> {
  const sample = async () => {
    const pairs: number[][] = [];
    for (let count = 0; count < SAMPLES; count++) pairs.push([await ours(), await echo()]);
    const [rate, base] = [0, 1].map((side) => Math.round(median(pairs.map((pair) => pair[side]))));
    return { share: 100 * median(pairs.map(([a, b]) => a / b)), basis: `${rate}/s, echo ${base}/s` };
  };
  for (let warming = 0; warming < 5; warming++) await ours().then(echo);
  const first = await sample();
  for (let batch = 2 * SAMPLES; batch < CHECKS / BATCH; batch++) await ours();
  const last = await sample();
  report(`${name}, as a share of echo`, first.share, "%", first.basis, { atLeast });
  const slowing = 100 * (1 - last.share / first.share);
  report(`${name}, slowing over ${CHECKS}`, slowing, "%", `at the end ${last.basis}`, { atMost: 10 });
}

export async function run(): Promise<void> {
  const site = new Deployment();
  try {
    await site.start("--package pro --feature seats=5 --feature reports=true");
    await site.startAgent("pro");
    const [once, kept] = ["once.sock", "kept.sock"].map((name) => join(site.directory, name));
    await site.node(["-e", ECHO, once, kept]).said(/up/);

    const { ipc_secret } = JSON.parse(readFileSync(site.vendor, "utf8"));
    const key = v1Key(ipc_secret, readHostId(site.hostIdFile), hostname());
    const request = (): string => {
      const fields = {
        op: "CHECK",
        package: "pro",
        ts: Math.floor(Date.now() / 1000),
        nonce: randomUUID(),
        sig: "",
      };
      const sig = createHmac("sha256", key).update(JSON.stringify(fields)).digest("hex");
      return `${JSON.stringify({ ...fields, sig })}\n`;
    };
    const agent = version1(join(site.dataDir, "agent.sock"), request, '"licensed":true');
    await compare("version 1 checks", agent, version1(once, request, "CHECK"), 70);

    const session = connect(site);
    const checked = async (): Promise<void> => {
      if (!(await session.check("pro")).licensed) throw new Error("The agent said no.");
    };
    let echoed: (data: Buffer) => void;
    const [socket, line] = [dial(kept).on("data", (data) => echoed(data)), request()];
    const echo = () =>
      new Promise((resolve) => {
        echoed = resolve;
        socket.write(line);
      });
    await compare(
      "version 2 checks by the client",
      () => rateOf(checked),
      () => rateOf(echo),
      40,
    );
    socket.destroy();
    session.close();
  } finally {
    await site.close();
  }
}
