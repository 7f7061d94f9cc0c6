import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { callAgent } from "../../src/client/call.ts";
import { connect } from "../../src/client/index.ts";
import { LeaseholdError } from "../../src/platform/errors.ts";
import { hasValidMac, packBody, unpackBody } from "../../src/protocol/check/v2.ts";
import { openLease } from "../../src/protocol/lease.ts";
import { loadVendor } from "../../src/protocol/vendor.ts";
import { ask, dial, keys, startChecks, v2Request } from "./fixture.ts";

const vectors = JSON.parse(
  readFileSync(new URL("../../docs/protocols/check-v2.json", import.meta.url), "utf8"),
);

test("the documented keys, requests and replies match byte for byte", async () => {
  const { socket, licensing } = await startChecks();
  licensing.envelope = vectors.lease;
  licensing.now = () => 1_700_000_001_000;
  for (const [use, key] of Object.entries(keys)) expect(key.bytes.toString("hex")).toBe(vectors.keys[use]);
  expect(openLease(vectors.lease, loadVendor(vectors.vendor))?.packages).toEqual(["app"]);
  const connection = dial(socket);
  for (const { request } of vectors.cases) connection.socket.write(`${request}\n`);
  await expect.poll(connection.lines).toEqual(vectors.cases.map(({ reply }: { reply: string }) => reply));
  licensing.set("revoked");
  await expect.poll(() => connection.lines().at(-1)).toBe(vectors.push_after_revocation);
  const { sealed, plaintext, ...context } = vectors.sealing;
  expect(unpackBody({ sealed }, keys, context)).toEqual(plaintext);
});

test("a watcher is notified of each change once, and of nothing else", async () => {
  const { socket, licensing } = await startChecks();
  const connection = dial(socket);
  connection.socket.write(v2Request({ op: "WATCH" }));
  await expect.poll(connection.lines).toHaveLength(1);
  for (const reason of ["valid", "suspended", "suspended", "valid"] as const) licensing.set(reason);
  await expect.poll(connection.replies).toMatchObject([
    { seq: 0, reason: "valid" },
    { seq: 1, reason: "suspended" },
    { seq: 2, reason: "valid", lease: licensing.envelope },
  ]);
});

test("a request under a wrong MAC ends the connection, and none of its text is signed", async () => {
  const reply = await ask((await startChecks()).socket, v2Request().replace('"app"', '"pro"'));
  expect(reply).toEqual({ v: 2, ok: false, licensed: false, reason: "bad_sig", mac: expect.any(String) });
});

test("a request's MAC is not valid for a reply", () => {
  expect(hasValidMac(v2Request().trim(), keys.request)).toBe(true);
  expect(hasValidMac(v2Request().trim(), keys.reply)).toBe(false);
});

test("an unknown operation, or one watch too many, is refused and leaves the connection open", async () => {
  const connection = dial((await startChecks()).socket);
  connection.socket.write(v2Request({ op: "constructor" }));
  await expect.poll(connection.replies).toMatchObject([{ ok: false, reason: "unknown_op" }]);
  connection.socket.write(v2Request({ op: "WATCH" }).repeat(65) + v2Request());
  await expect
    .poll(() => connection.replies().map(({ reason }) => reason))
    .toEqual(["unknown_op", ...Array(64).fill("valid"), "busy", "valid"]);
});

test("an operation's result is encrypted for its own request, even to a client that has closed its side", async () => {
  const connection = dial(
    (await startChecks({ operations: { KEY: async () => ({ key: "hidden" }) } })).socket,
  );
  const context = { op: "KEY", nonce: "n".repeat(16) };
  const body = packBody({}, keys, { direction: "request", ...context });
  connection.socket.end(v2Request({ ...context, ...body }));
  const [line = ""] = await connection.closed;
  const open = (nonce: string) =>
    unpackBody(JSON.parse(line), keys, { direction: "reply", op: "KEY", nonce });
  expect(line).not.toContain("hidden");
  expect([open(context.nonce), open("m".repeat(16))]).toEqual([{ key: "hidden" }, undefined]);
});

test("an error that an operation throws is thrown again in the client", async () => {
  const FAIL = () =>
    Promise.reject(new LeaseholdError("NOT_LICENSED", "No.", { details: { reason: "revoked" } }));
  const { client } = await startChecks({ operations: { FAIL } });
  await expect(callAgent(client, "FAIL", {})).rejects.toMatchObject({
    code: "NOT_LICENSED",
    details: { reason: "revoked" },
  });
  await expect(callAgent(client, "NEW", {})).rejects.toMatchObject({ remedy: "Upgrade the agent." });
  await expect(callAgent(client, "FAIL", { text: "x".repeat(65_536) })).rejects.toThrow("over 65536 bytes");
});

test("validations that are in flight together each get their own result", async () => {
  const { client } = await startChecks({ operations: { VALIDATE: (args) => ({ claims: args }) } });
  const session = connect(client);
  const tokens = Array.from({ length: 200 }, (_, index) => `token-${index}`);
  const results = await Promise.all(tokens.map((token) => session.validate(token, "app")));
  expect(results).toEqual(tokens.map((token) => ({ claims: { token, package: "app" } })));
  expect(await session.validate("x".repeat(100_000))).toMatchObject({ valid: false, reason: "malformed" });
  session.close();
});
