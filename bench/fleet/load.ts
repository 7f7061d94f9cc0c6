/** Heartbeats that are signed beforehand, and sent by a client that costs as little as it can. */
import { randomUUID } from "node:crypto";
import { connect } from "node:net";
import { DRM_PATHS } from "../../src/protocol/drm.ts";
import { unverifiedPayload } from "../../src/protocol/envelope.ts";
import { headersOf, type SignedRequest, signRequest } from "../../src/protocol/signed-request.ts";
import { timed } from "../report.ts";
import { type Fleet, licenseOf, type MachineKey, machineId } from "./seed.ts";

const CONNECTIONS = 64;
/** A prime, so that stepping by it meets every key once. */
const STRIDE = 4099;

/** One heartbeat for each of these keys, from machines all over the fleet. Another `offset` picks others. */
export function heartbeats(
  fleet: Fleet,
  keys: MachineKey[],
  from: number,
  count: number,
  offset: number,
): Buffer[] {
  const { request: template, size } = fleet;
  const lease = template.lease && unverifiedPayload(template.lease);
  return Array.from({ length: count }, (_, index) => {
    const which = ((from + index) * STRIDE) % keys.length;
    const { key, pem, packed } = keys[which];
    const n = holderOf(which, offset, keys.length, size);
    const [machine_id, { id: license_id, license_key }] = [machineId(n), licenseOf(fleet, n)];
    const payload = Buffer.from(JSON.stringify({ ...lease, machine_id, license_id })).toString("base64url");
    const body = JSON.stringify({
      ...template,
      license_key,
      machine_id,
      label: `till${machine_id.slice(0, 8)}`,
      machine_public_key_pem: template.machine_public_key_pem && pem,
      lease: { ...template.lease, payload },
    });
    const stamp = { timestamp: String(Math.floor(Date.now() / 1000)), nonce: randomUUID() };
    const signed = signRequest({ path: DRM_PATHS.heartbeat, machineId: machine_id, ...stamp, body }, key);
    // The bare server has no database to find the key in.
    return httpRequest(signed, { "x-key": packed });
  });
}

export function httpRequest(signed: SignedRequest, extraHeaders = {}): Buffer {
  const headers = {
    host: "bench",
    ...headersOf(signed),
    ...extraHeaders,
    "content-length": signed.body.length,
  };
  const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
  return Buffer.from(`POST ${signed.path} HTTP/1.1\r\n${lines.join("")}\r\n${signed.body}`);
}

/** Scattered, so that heartbeats which follow each other share no page of the database. */
function holderOf(key: number, offset: number, keyCount: number, size: number): number {
  return key + keyCount * ((key * 37 + offset) % Math.floor(size / keyCount));
}

/** Requests a second. Every reply must be `ACTIVE`, with a lease. */
export async function rate(port: number, requests: Buffer[]): Promise<number> {
  const queue = [...requests];
  const replies: string[] = [];
  const work = () =>
    new Promise<void>((resolve, reject) => {
      let reply = "";
      const socket = connect(port, "127.0.0.1").setEncoding("latin1").on("error", reject);
      const next = () => {
        const request = queue.pop();
        if (request) socket.write(request);
        else socket.end(resolve);
      };
      socket.on("connect", next).on("data", (data) => {
        reply += data;
        const start = reply.indexOf("\r\n\r\n") + 4;
        if (start < 4 || reply.length < start + Number(/content-length: (\d+)/i.exec(reply)?.[1])) return;
        replies.push(reply.slice(start));
        reply = "";
        next();
      });
    });
  const milliseconds = await timed(() => Promise.all(Array.from({ length: CONNECTIONS }, work)));
  for (const reply of replies) {
    const envelope = JSON.parse(reply);
    const payload = envelope.payload && unverifiedPayload(envelope);
    if (payload?.status !== "ACTIVE" || !payload.lease) throw new Error(`A heartbeat was refused: ${reply}`);
  }
  return (1000 * requests.length) / milliseconds;
}
