/** Version 1 checks, each on a new connection. The agent and the echo server get the same signed requests. */
import { randomUUID } from "node:crypto";
import { connect } from "node:net";
import { hostname } from "node:os";
import { join } from "node:path";
import { readHostId } from "../../src/platform/host-id.ts";
import { macOf } from "../../src/protocol/check/mac.ts";
import { v1Key } from "../../src/protocol/check/v1.ts";
import { loadVendor } from "../../src/protocol/vendor.ts";
import { compare, type PrepareBatch, withAgentAndEcho } from "../checks.ts";

function batchesTo(path: string, request: () => string, expected: string): PrepareBatch {
  return (count) => {
    const requests = Array.from({ length: count }, request);
    return () =>
      new Promise((resolve, reject) => {
        const socket = connect(path).on("error", reject);
        socket.once("data", (reply) =>
          reply.includes(expected) ? resolve(socket.destroy()) : reject(`${reply}`),
        );
        socket.write(requests.pop() as string);
      });
  };
}

export function run(): Promise<void> {
  return withAgentAndEcho('socket.once("data", (data) => socket.end(data))', (deployment, echo) => {
    const key = v1Key(
      loadVendor(deployment.vendor).file.ipc_secret,
      readHostId(deployment.hostIdFile),
      hostname(),
    );
    const request = (): string => {
      const fields = {
        op: "CHECK",
        package: "pro",
        ts: Math.floor(Date.now() / 1000),
        nonce: randomUUID(),
        sig: "",
      };
      return `${JSON.stringify({ ...fields, sig: macOf(key, JSON.stringify(fields)) })}\n`;
    };
    const agent = batchesTo(join(deployment.dataDir, "agent.sock"), request, '"licensed":true');
    return compare("version 1 checks", agent, batchesTo(echo, request, "CHECK"), 70);
  });
}
