import { describe, expect, test } from "vitest";
import { RecentNonces } from "../../src/agent/check/v1.ts";
import { v1Key } from "../../src/protocol/check/v1.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { hasVectors, vectorJson } from "../support/requirements.ts";
import { ask, dial, HARDWARE, HOST_ID, startChecks, v1Request } from "./fixture.ts";

describe.runIf(hasVectors())("the vectors from an independent implementation", () => {
  test("give the same key", () => {
    const { ipc_secret, host_id, hostname, key_hex } = vectorJson("check", "v1.json");
    expect(v1Key(ipc_secret, host_id, hostname).bytes.toString("hex")).toBe(key_hex);
  });

  test("get the same replies, byte for byte, in both signing forms", async () => {
    const { host_id, hostname, cases } = vectorJson("check", "v1.json");
    const host = { id: host_id, name: () => hostname, hardware: () => HARDWARE };
    const { socket, licensing } = await startChecks({ host, clock: new FakeClock(1_700_000_001_000) });
    licensing.overrides = { valid_until: 1_700_600_000 };
    expect(cases).toHaveLength(2);
    for (const { request, reply } of cases) {
      const connection = dial(socket);
      connection.socket.write(`${request}\n`);
      expect(await connection.closed).toEqual([reply]);
    }
  });
});

test.each<[string, (line: string) => string]>([
  ["without a final newline", (line) => line.trim()],
  ["spread over lines", (line) => JSON.stringify(JSON.parse(line), null, 2).replaceAll("\n", "\r\n")],
  ["with its signature in capitals", (line) => line.replace(/[0-9a-f]{64}/, (sig) => sig.toUpperCase())],
  ["with its fields in another order", (line) => JSON.stringify({ sig: "", ts: 0, ...JSON.parse(line) })],
])("a request %s is answered", async (_, rewrite) => {
  const { socket } = await startChecks();
  expect(await ask(socket, rewrite(v1Request()))).toMatchObject({
    ok: true,
    licensed: true,
    reason: "valid",
  });
});

test("a client that closes its side of the connection at once still gets the reply", async () => {
  const connection = dial((await startChecks()).socket);
  connection.socket.end(v1Request({ package: "other" }));
  await connection.closed;
  expect(connection.replies()).toMatchObject([
    { ok: true, licensed: false, mode: "OK", reason: "not_entitled" },
  ]);
});

test.each<[string, string, () => string]>([
  ["invalid_request", "another op", () => v1Request({ op: "STATUS" })],
  ["invalid_request", "no nonce", () => v1Request({ nonce: "" })],
  ["invalid_request", "a time as text", () => v1Request({ ts: "now" })],
  ["invalid_request", "an unknown version", () => v1Request({ v: 3 })],
  ["bad_sig", "another host's key", () => v1Request({}, "elsewhere")],
  ["bad_sig", "an edited package", () => v1Request().replace('"app"', '"pro"')],
  ["unknown_package", "a malformed name", () => v1Request({ package: "../<app>" })],
])("%s answers a request with %s", async (reason, _, request) => {
  expect(await ask((await startChecks()).socket, request())).toMatchObject({
    ok: false,
    licensed: false,
    reason,
  });
});

test("a request may be 300 seconds from the wall clock, and no more", async () => {
  const { socket } = await startChecks({ clock: new FakeClock(1_000_000) });
  const replies = await Promise.all([699, 700, 1300, 1301].map((ts) => ask(socket, v1Request({ ts }))));
  expect(replies.map(({ reason }) => reason)).toEqual(["invalid_ts", "valid", "valid", "invalid_ts"]);
});

test("a replay is refused, but a forgery does not use up a nonce", async () => {
  const { socket } = await startChecks();
  const request = v1Request({ nonce: "ab12" });
  expect((await ask(socket, v1Request({ nonce: "ab12" }, "elsewhere"))).reason).toBe("bad_sig");
  expect((await ask(socket, request)).reason).toBe("valid");
  expect((await ask(socket, request)).reason).toBe("replay");
});

test("the latest 65,536 nonces are remembered, and a flood locks nobody out", () => {
  const nonces = new RecentNonces();
  expect(Array.from({ length: 65_537 }, (_, index) => nonces.admit(`n${index}`)).every(Boolean)).toBe(true);
  expect([nonces.admit("n1"), nonces.admit("n65536"), nonces.admit("n0")]).toEqual([false, false, true]);
});

test("a renamed host is picked up without a restart", async () => {
  let name = "fw01.example.test";
  const { socket } = await startChecks({ host: { id: HOST_ID, name: () => name, hardware: () => HARDWARE } });
  expect((await ask(socket, v1Request({}, "fw01"))).reason).toBe("valid");
  name = "fw02";
  expect((await ask(socket, v1Request({}, "fw02"))).reason).toBe("valid");
  expect((await ask(socket, v1Request({}, "fw01"))).reason).toBe("bad_sig");
});
