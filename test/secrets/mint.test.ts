import { describe, expect, test } from "vitest";
import { DAY, HOUR } from "../../src/platform/duration.ts";
import { openTokenGrant } from "../../src/protocol/token.ts";
import { ENGINES } from "../support/server.ts";
import { startFixture } from "./fixture.ts";

const THREE_DAYS = 3 * 86_400;

describe.each(ENGINES)("on %s", (engine) => {
  test("a token carries its claims to the machine, and the audit trail names it without them", async () => {
    const { mint, machine, server, reasonFor } = await startFixture({ engine });
    const { token, ...grant } = await mint({ claims: { shift: "soirée", tills: [1, 2] } });
    expect(machine.agent.secrets.validate({ token })).toEqual({ valid: true, reason: "valid", ...grant });
    expect(Date.parse(grant.expires_at) - Date.parse(grant.issued_at)).toBe(DAY);
    expect(reasonFor({ token }, "export")).toBe("wrong_package");
    const trail = JSON.stringify(await server.admin("GET", "/audit", { action: "token.issued" }));
    expect(trail).toContain(grant.token_id);
    expect(trail).not.toMatch(/soirée|AAAAAAAA/);
  });

  test("minting while the secret rotates shortens no token's lifetime and loses no version", async () => {
    const { mint, machine, reasonFor, states } = await startFixture({ engine });
    const [, ...tokens] = await Promise.all([
      machine.ask("secret.rotate"),
      ...Array.from({ length: 20 }, () => mint()),
    ]);
    expect(new Set(tokens.map((token) => reasonFor(token)))).toEqual(new Set(["valid"]));
    expect(await states()).toBe("1:grace 2:active");
  });

  test("bad requests are refused, each with its cause", async () => {
    const { mint, server } = await startFixture({ engine });
    const deep = JSON.parse(`${'{"a":'.repeat(17)}1${"}".repeat(17)}`);
    await expect(mint({ package: "other" })).rejects.toThrow(/does not hold other/);
    await expect(mint({ claims: { text: "é".repeat(2100) } })).rejects.toThrow(/at most 4096 bytes/);
    await expect(mint({ claims: deep })).rejects.toThrow(/at most 16 deep/);
    await expect(mint({ ttl_seconds: 0 })).rejects.toThrow(/ttl_seconds/);
    await expect(mint({ ttl_seconds: THREE_DAYS + 1 })).rejects.toMatchObject({
      code: "TOKEN_TOO_LONG_LIVED",
      details: { max_ttl_seconds: THREE_DAYS },
    });
    await expect(server.admin("POST", "/machines/nobody/tokens", { package: "pro" })).rejects.toMatchObject({
      code: "UNKNOWN_MACHINE",
    });
  });
});

test("the longest lifetime follows the agent's max_grace and the grace period", async () => {
  const limitUnder = async (secrets: object) => {
    const { mint } = await startFixture({ settings: { secrets } });
    return mint({ ttl_seconds: 99 * 86_400 }).catch((error) => error.details.max_ttl_seconds / 3600);
  };
  expect(await limitUnder({ max_grace: 5 })).toBe(120);
  expect(await limitUnder({ grace: "1h" })).toBe(25);
});

test("a token minted while an acknowledgement is lost for days is valid until it expires", async () => {
  const { machine, server, network, clock, mint, reasonFor, sync } = await startFixture();
  machine.transport = (request) => {
    network("down");
    return server.transport(request);
  };
  await machine.ask("secret.rotate");
  await clock.advance(2 * DAY);
  const token = await mint({ ttl_seconds: THREE_DAYS });
  network("up");
  await sync();
  await clock.advance(3 * DAY - 1);
  expect([token.secret_version, reasonFor(token)]).toEqual([1, "valid"]);
  await clock.advance(1);
  expect(reasonFor(token)).not.toBe("valid");
});

test("no token outlives the licence, or is minted or accepted while it is suspended", async () => {
  const { mint, server, license, sync, reasonFor, alerts, clock } = await startFixture({
    license: { expiry_date: "2026-06-02" },
  });
  await expect(mint({ ttl_seconds: 2 * 86_400 })).rejects.toThrow(
    /1d 12h at most: after that, the licence ends/,
  );
  const token = await mint();
  await server.admin("POST", `/licenses/${license.license_key}/suspend`, {});
  await expect(mint()).rejects.toMatchObject({ code: "TOKEN_NOT_ALLOWED" });
  await sync();
  expect(reasonFor(token)).toBe("not_licensed");
  await server.admin("POST", `/licenses/${license.license_key}/resume`, {});
  await sync();
  expect(reasonFor(token)).toBe("valid");
  await clock.advance(12 * DAY);
  expect(alerts().filter((name) => /secret|rotation/.test(name))).toEqual([]);
});

test("running out of offline time does not end a token", async () => {
  const { mint, network, clock, machine, reasonFor } = await startFixture({
    license: { grace_seconds: 8 * 3600 },
  });
  const token = await mint();
  network("down");
  await clock.advance(12 * HOUR);
  expect([machine.check().reason, reasonFor(token)]).toEqual(["offline_too_long", "valid"]);
});

test("nothing is minted once every secret that the machine acknowledged has expired", async () => {
  const { mint, cutPower } = await startFixture();
  cutPower(8 * DAY);
  await expect(mint()).rejects.toMatchObject({ code: "NO_LIVE_SECRET" });
});

test("a token that was accepted a moment ago is refused as soon as it expires, or its secret ends", async () => {
  const { mint, reasonFor, clock, machine } = await startFixture();
  const [brief, long] = [await mint({ ttl_seconds: 60 }), await mint()];
  expect([reasonFor(brief), reasonFor(long), reasonFor(long, "export")]).toEqual([
    "valid",
    "valid",
    "wrong_package",
  ]);
  await clock.advance(60_000);
  expect([reasonFor(brief), reasonFor(long)]).toEqual(["expired", "valid"]);
  await machine.ask("secret.invalidate", { version: 1 });
  expect(reasonFor(long)).toBe("secret_invalidated");
});

test("an unknown version, and another machine's token under any version, each have their reason", async () => {
  const [fixture, other] = [await startFixture(), await startFixture()];
  const bytes = Buffer.from((await fixture.mint()).token, "base64");
  bytes.writeBigUInt64BE(9n);
  expect(fixture.reasonFor({ token: bytes.toString("base64") })).toBe("unknown_version");
  expect(fixture.reasonFor(await other.mint())).toBe("wrong_machine");
  await other.machine.ask("secret.rotate");
  expect(fixture.reasonFor(await other.mint())).toBe("wrong_machine");
});

test.each([
  ["suspended", "not_licensed"],
  ["out of offline time", "valid"],
])("while a machine that is %s is connecting after a boot, its token is %s", async (cause, expected) => {
  const fixture = await startFixture({ license: { grace_seconds: 8 * 3600 } });
  const { machine, server, license } = fixture;
  const token = await fixture.mint();
  if (cause === "suspended") await server.admin("POST", `/licenses/${license.license_key}/suspend`, {});
  await fixture.sync();
  fixture.cutPower(12 * HOUR);
  const seen: string[] = [];
  machine.transport = (request) => {
    seen.push(`${machine.check().reason} ${fixture.reasonFor(token)}`);
    return server.transport(request);
  };
  await machine.start();
  expect(seen[0]).toBe(`connecting ${expected}`);
});

test("on request, a valid token's result includes the envelope that the vendor signed", async () => {
  const { mint, machine, server } = await startFixture();
  const { token, ...grant } = await mint();
  const { proof } = machine.agent.secrets.validate({ token, prove: true });
  expect(openTokenGrant(proof, server.vendor)).toEqual(grant);
  expect(machine.agent.secrets.validate({ token, package: "export", prove: true }).proof).toBeUndefined();
});
