import { createPublicKey, randomBytes } from "node:crypto";
import { describe, expect, test, vi } from "vitest";
import { encryptTo } from "../../src/keystore/jwe.ts";
import { DAY, HOUR, MINUTE } from "../../src/platform/duration.ts";
import { generatePrivateKey } from "../../src/protocol/keys.ts";
import { ENGINES } from "../support/server.ts";
import { type SecretsFixture, startFixture } from "./fixture.ts";

/** Returns a function that puts the server's secrets back as they are now. */
async function backUpServer({ server }: SecretsFixture) {
  const { db } = server.context;
  const ledger = await db.selectFrom("secret_ledgers").select("ledger").executeTakeFirstOrThrow();
  const upToDateMark = await db
    .selectFrom("machines")
    .select(["secrets_digest", "secrets_due_at"])
    .executeTakeFirstOrThrow();
  return async () => {
    await db.updateTable("secret_ledgers").set(ledger).execute();
    await db.updateTable("machines").set(upToDateMark).execute();
  };
}

describe.each(ENGINES)("on %s", (engine) => {
  test("a secret rotates an hour early each day, with no alert, and yesterday's token still validates", async () => {
    const { clock, states, mint, reasonFor, alerts, audit } = await startFixture({ engine });
    const token = await mint({ ttl_seconds: 2 * 86_400 });
    await clock.advance(23 * HOUR - MINUTE);
    expect(await states()).toBe("1:active");
    await clock.advance(2 * MINUTE);
    expect([await states(), reasonFor(token), alerts()]).toEqual(["1:grace 2:active", "valid", []]);
    expect((await mint()).secret_version).toBe(2);
    await clock.advance(3 * DAY - 2 * MINUTE);
    expect(await states()).toBe("1:grace 2:grace 3:grace 4:active");
    await clock.advance(2 * MINUTE);
    expect(await states()).toBe("1:invalidated 2:grace 3:grace 4:grace 5:active");
    expect(await audit("rotation_failed")).toEqual([]);
    expect(await audit("secret_grace_expired")).toMatchObject([
      { secret_version: 1, previous_state: "GRACE", new_state: "INVALIDÉ" },
    ]);
  });

  test("a routine heartbeat neither reads the server's issued secrets nor writes the keystore", async () => {
    const { server, clock, machine } = await startFixture({ engine });
    const unwrap = vi.spyOn(server.context.wrapper, "unwrap");
    const keystore = await machine.disk.read("/machine/data/keystore.enc");
    await clock.advance(20 * HOUR);
    expect(unwrap).not.toHaveBeenCalled();
    expect(await machine.disk.read("/machine/data/keystore.enc")).toEqual(keystore);
    await clock.advance(4 * HOUR);
    expect(unwrap).toHaveBeenCalled();
  });

  test("when the reply to a rotation is lost, the retry gets the same secret", async () => {
    const { machine, server, path, network, clock, states, mint, reasonFor } = await startFixture({ engine });
    network("loses replies");
    await expect(machine.ask("secret.rotate")).rejects.toMatchObject({ code: "ROTATION_FAILED" });
    const [, pending] = (await server.admin("GET", `${path}/secrets`)).items;
    await clock.advance(MINUTE);
    expect([await states(), (await mint()).secret_version]).toEqual(["1:active", 1]);
    network("up");
    await clock.advance(10 * MINUTE);
    expect(await states()).toBe("1:grace 2:active");
    expect((await server.admin("GET", `${path}/secrets`)).items[1]).toEqual({ ...pending, state: "active" });
    expect(reasonFor(await mint())).toBe("valid");
  });

  test("an administrator at the server rotates and invalidates, from the next heartbeat on", async () => {
    const { server, path, sync, states, mint, reasonFor, list } = await startFixture({ engine });
    const first = await mint();
    await server.admin("POST", `${path}/secrets/rotate`, {});
    await sync();
    const second = await mint();
    await server.admin("POST", `${path}/secrets/2/invalidate`, {});
    expect((await mint()).secret_version).toBe(1);
    await sync();
    expect(await states()).toBe("1:grace 2:invalidated 3:active");
    expect((await list())[1]).toMatchObject({ rotation_source: "MANUAL", invalidation_reason: "server" });
    expect([reasonFor(first), reasonFor(second)]).toEqual(["valid", "secret_invalidated"]);
    await expect(server.admin("POST", `${path}/secrets/9/invalidate`, {})).rejects.toMatchObject({
      code: "UNKNOWN_SECRET",
    });
    const readOnly = await server.adminAs("read-only");
    await expect(readOnly("POST", `${path}/secrets/rotate`, {})).rejects.toMatchObject({ code: "FORBIDDEN" });
  });

  test("a server restored from a backup issues above the agent's highest version", async () => {
    const fixture = await startFixture({ engine });
    const restore = await backUpServer(fixture);
    await fixture.machine.ask("secret.rotate");
    await fixture.machine.ask("secret.invalidate", { version: 1 });
    const token = await fixture.mint();
    await restore();
    await fixture.sync();
    expect(await fixture.states()).toBe("1:invalidated 2:grace 3:active");
    expect([fixture.reasonFor(token), fixture.reasonFor(await fixture.mint()), fixture.alerts()]).toEqual([
      "valid",
      "valid",
      [],
    ]);
  });
});

test("a rotation requested slightly early by the server's clock does not count as a failure", async () => {
  const { machine, server, clock, trueTime, states, audit } = await startFixture();
  await clock.advance(23 * HOUR - 1);
  server.clock.now = () => trueTime() - 40;
  machine.transport = async (request) => {
    const response = await server.transport(request);
    // The reply takes 60 ms. Waiting here for the machine to be idle would deadlock on this request.
    void clock.sleep(60);
    return response;
  };
  await clock.advance(1000);
  expect([await states(), await audit("rotation_failed")]).toEqual(["1:grace 2:active", []]);
});

test("a lost reply that is repeated only weeks later skips no version", async () => {
  const { network, clock, states, sync, cutPower, machine, alerts } = await startFixture();
  network("loses replies");
  await clock.advance(DAY);
  cutPower(20 * DAY);
  network("up");
  await machine.start();
  await sync();
  expect([await states(), alerts()]).toEqual(["1:invalidated 2:active", []]);
});

test("offline, the agent degrades, raises each alert in order, and recovers unattended after every secret has expired", async () => {
  const { network, clock, states, alerts, machine, mint, reasonFor, list, audit } = await startFixture({
    license: { grace_seconds: 30 * 86_400 },
  });
  const token = await mint({ ttl_seconds: 3 * 86_400 });
  network("down");
  await clock.advance(22 * HOUR);
  expect(alerts()).toEqual([]);
  await clock.advance(HOUR + MINUTE);
  expect(alerts()).toContain("secret_expiring");
  await clock.advance(2 * DAY);
  expect(machine.status()).toMatchObject({ secrets: { state: "grace", degraded: true } });
  expect([reasonFor(token), alerts()]).toEqual([
    "valid",
    ["rotation_failing_near_expiry", "rotation_failing"],
  ]);
  await clock.advance(5 * DAY + HOUR);
  expect([await states(), alerts()]).toEqual(["1:invalidated", ["rotation_failing"]]);
  await clock.advance(5 * MINUTE);
  expect(alerts()).toContain("secret_absent");
  expect(machine.check().licensed).toBe(true);
  network("up");
  await clock.advance(6 * HOUR);
  expect((await list())[1]).toMatchObject({ version: 2, state: "active", rotation_source: "RECOVERY" });
  expect(alerts()).toEqual([]);
  expect((await audit("rotation_failed")).length).toBeLessThan(10);
});

test("a clock that jumps to 2151 and back loses no secret", async () => {
  const { network, clock, cutPower, machine, states, mint, reasonFor, trueTime } = await startFixture();
  const token = await mint();
  network("down");
  cutPower();
  await clock.set("2151-01-01");
  await machine.start();
  await clock.advance(HOUR);
  expect([reasonFor(token), await states()]).toEqual(["expired", "1:active"]);
  await clock.set(trueTime());
  expect(reasonFor(token)).toBe("valid");
});

describe("a version out of sequence", () => {
  /** The machine goes back to an image of its disk from two rotations ago. */
  async function rolledBack() {
    const fixture = await startFixture();
    const image = fixture.machine.disk.copy();
    await fixture.machine.ask("secret.rotate");
    const token = await fixture.mint();
    await fixture.machine.ask("secret.rotate");
    fixture.machine.kill();
    fixture.machine.disk = image;
    return { ...fixture, token };
  }

  test("is accepted with an alert once the server confirms it, with those still in grace", async () => {
    const { machine, states, alerts, reasonFor, token, clock } = await rolledBack();
    await machine.start();
    expect([await states(), reasonFor(token)]).toEqual(["1:grace 2:grace 3:active", "valid"]);
    expect(alerts()).toEqual(["secret_desynchronised"]);
    await clock.advance(HOUR);
    expect(alerts()).toEqual([]);
  });

  test("is rejected with an alert when the server does not confirm it", async () => {
    const { machine, server, path, list, alerts, audit } = await rolledBack();
    machine.transport = async (request) => {
      const response = await server.transport(request);
      await server.admin("POST", `${path}/secrets/3/invalidate`, {});
      return response;
    };
    await machine.start();
    expect(alerts()).toContain("secret_version_rejected");
    expect(await audit("secret_version_rejected")).toMatchObject([{ secret_version: 3 }]);
    expect((await list()).map(({ version }) => version)).toEqual([1]);
  });
});

describe("a machine without a network", () => {
  test("gets a secret by file that lasts as long as its lease, and tokens at once", async () => {
    const { machine, server, license, clock, mint, reasonFor, states, alerts } = await startFixture({
      offline: true,
    });
    const exchangeFiles = async (args = {}) => {
      const request = await machine.ask<string>("request", args);
      const { file } = await server.admin("POST", "/air-gap/answer", {
        request,
        valid_for_seconds: 90 * 86_400,
      });
      await clock.advance(2 * DAY);
      await machine.ask("apply", { file });
    };
    expect(alerts()).toEqual([]);
    await exchangeFiles({ key: license.license_key });
    const token = await mint({ ttl_seconds: 80 * 86_400 });
    await clock.advance(60 * DAY);
    expect([await states(), reasonFor(token), alerts()]).toEqual(["1:active", "valid", []]);
    await expect(machine.ask("secret.rotate")).rejects.toMatchObject({ code: "ROTATION_FAILED" });
    await exchangeFiles();
    expect([await states(), reasonFor(token), reasonFor(await mint())]).toEqual([
      "1:grace 2:active",
      "valid",
      "valid",
    ]);
  });
});

test("more than three secrets in grace raise an info alert", async () => {
  const { clock, alerts } = await startFixture({ settings: { secrets: { max_grace: 5 } } });
  await clock.advance(3 * DAY);
  expect(alerts()).toEqual([]);
  await clock.advance(DAY);
  expect(alerts()).toEqual(["many_secrets_in_grace"]);
});

test("a secret with impossible dates, or for another machine's key, changes nothing", async () => {
  const { machine, trueTime, states } = await startFixture();
  const { manager } = machine.agent.secrets;
  const now = trueTime();
  const jwe = await encryptTo(createPublicKey(generatePrivateKey()), randomBytes(32));
  const terms = { version: 2, valid_from: now, valid_until: now + DAY, grace_until: now + 2 * DAY };
  const causes = [];
  for (const change of [{ valid_from: now + HOUR }, { valid_until: now + 3 * DAY }, {}]) {
    const outcome = new Promise((resolve) => manager.rotation.requestManual(resolve));
    manager.report();
    const secrets = [{ ...terms, ...change, rotation_source: "MANUAL", jwe }];
    await manager.receive({ rotate_at: now + DAY, secrets, invalidated: [] }, "network");
    causes.push(String(await outcome));
  }
  expect(causes.join()).toMatch(/impossible dates.*impossible dates.*not encrypted to this machine/);
  expect(await states()).toBe("1:active");
});
