import { describe, expect, test } from "vitest";
import { DAY } from "../../src/platform/duration.ts";
import { keyHash } from "../../src/protocol/keys.ts";
import { hostHash } from "../../src/protocol/lease.ts";
import { ENGINES } from "../support/server.ts";
import { fleet, hardware } from "./fleet.ts";

describe.each(ENGINES)("seats on %s", (engine) => {
  test("an activation brings a lease for that machine, without the licence key", async () => {
    const { machine, key } = await fleet(engine, { features: { tier: "pro" }, expiry_date: "2027-01-31" });
    const till = machine({ host_hash: hostHash("host") });
    const { reply, lease } = await till.call("activate");
    expect(reply).toMatchObject({
      status: "ACTIVE",
      license_key: key,
      expiry_date: "2027-01-31",
      customer: "Acme",
    });
    expect(lease).toMatchObject({
      machine_id: till.id,
      key_hash: keyHash(till.key),
      host_hash: hostHash("host"),
      packages: ["app"],
      features: { tier: "pro" },
      updated_at: reply?.updated_at,
      not_after: Date.parse("2026-06-08T12:00:00Z") / 1000,
    });
    expect(JSON.stringify(lease)).not.toContain(key);
  });

  test("of 50 machines that race through two nodes for 3 seats, exactly 3 win", async () => {
    const site = await fleet(engine, { max_machines: 3 });
    const nodes = [site, await site.anotherNode()];
    const racers = Array.from({ length: 50 }, () => site.machine());
    const answers = await Promise.all(
      racers.map((racer, n) => racer.send(racer.request("activate"), nodes[n % 2])),
    );
    expect(answers.filter(({ word }) => word === "ACTIVE")).toHaveLength(3);
    expect(answers.filter(({ reply }) => reply?.code === "NO_SEATS")).toHaveLength(47);
    expect(await site.seats()).toBe(3);
    expect((await site.license()).refusals).toHaveLength(47);
  });

  test("a container that restarts 50 times, or races itself, holds one seat", async () => {
    const { machine, seats } = await fleet(engine, { max_machines: 5 });
    const box = machine();
    const racing = await Promise.all(Array.from({ length: 5 }, () => box.send(box.request("activate"))));
    expect(racing.map(({ word }) => word)).toEqual(Array(5).fill("ACTIVE"));
    for (let start = 0; start < 50; start++) expect(await box.activate()).toBe("ACTIVE");
    expect(await seats()).toBe(1);
  });

  test("ten machines installed from one image take ten seats", async () => {
    const { activated, machine, seats } = await fleet(engine, { max_machines: 10 });
    for (let n = 0; n < 10; n++) await activated(hardware("image"));
    expect(await machine(hardware("image")).activate()).toBe("NO_SEATS");
    expect(await seats()).toBe(10);
  });

  test("a machine that is off for a month keeps its seat, and resumes under a new name", async () => {
    const site = await fleet(engine);
    const till = await site.activated({ label: "before" });
    await site.clock.advance(31 * DAY);
    await site.runJobs();
    expect(await site.machine().activate()).toBe("NO_SEATS");
    expect((await site.show(till)).diagnosis).toMatchObject({ locked_out: true, reason: "LEASE_ENDED" });
    expect(await till.heartbeat({ label: "after" })).toBe("ACTIVE");
    expect(await site.show(till)).toMatchObject({ label: "after", diagnosis: { locked_out: false } });
  });

  test("heartbeats follow suspension, expiry, renewal and revocation", async () => {
    const { activated, admin, key, machine, show } = await fleet(engine, { max_machines: 2 });
    const till = await activated();
    const steps = [
      ["suspend", {}, "SUSPENDED"],
      ["resume", {}, "ACTIVE"],
      ["renew", { expiry_date: "2026-05-31" }, "EXPIRED"],
      ["renew", { expiry_date: "2026-06-01" }, "ACTIVE"],
      ["revoke", {}, "REVOKED"],
    ] as const;
    for (const [verb, input, status] of steps) {
      const { updated_at } = await admin("POST", `/licenses/${key}/${verb}`, input);
      const { reply, lease } = await till.call("heartbeat");
      expect(reply).toMatchObject({ status, updated_at });
      expect(lease !== undefined).toBe(status === "ACTIVE");
      expect((await show(till)).diagnosis.reason).toContain(status);
    }
    expect(await machine().activate()).toBe("REVOKED");
    expect((await admin("GET", "/machines")).items).toHaveLength(1);
    await expect(admin("POST", `/licenses/${key}/resume`)).rejects.toMatchObject({ code: "LICENSE_REVOKED" });
  });

  test.each([
    ["deactivate", "MACHINE_RELEASED", "MACHINE_RELEASED"],
    ["acknowledgeDecommission", "DECOMMISSIONED", "MACHINE_DECOMMISSIONED"],
  ] as const)("after %s only a person gets the machine back in", async (action, heard, recovering) => {
    const { activated, seats, order } = await fleet(engine);
    const till = await activated();
    expect((await till.call(action)).http).toBe(200);
    expect((await till.call(action)).http).toBe(200);
    expect(await seats()).toBe(0);
    expect(await till.heartbeat()).toBe(heard);
    expect((await till.call("activate", { recovering: true })).reply?.code).toBe(recovering);
    const other = await activated();
    expect(await till.activate()).toBe("NO_SEATS");
    await order("release", other);
    expect(await other.heartbeat()).toBe("MACHINE_RELEASED");
    expect(await till.activate()).toBe("ACTIVE");
  });

  test("a machine keeps its seat until it acknowledges its decommissioning", async () => {
    const { activated, seats, order } = await fleet(engine);
    const till = await activated();
    await order("decommission", till);
    const { reply } = await till.call("heartbeat");
    expect(reply).toMatchObject({ status: "DECOMMISSION_PENDING", decommission_pending: true });
    expect(reply?.lease).toBeUndefined();
    expect(await till.activate()).toBe("DECOMMISSION_PENDING");
    expect(await seats()).toBe(1);
    expect((await till.call("acknowledgeDecommission")).word).toBe("DECOMMISSIONED");
    expect(await seats()).toBe(0);
  });

  test("a change of licence frees the old seat, and a failed one keeps it", async () => {
    const { activated, issue, seats } = await fleet(engine);
    const [full, ended, next] = [await issue(), await issue({ expiry_date: "2026-01-01" }), await issue()];
    await activated({}, full);
    const till = await activated();
    expect(await till.activate({ license_key: full })).toBe("NO_SEATS");
    expect(await till.activate({ license_key: ended })).toBe("EXPIRED");
    expect(await till.activate({ license_key: "no-such" })).toBe("UNKNOWN_LICENSE");
    expect(await till.heartbeat()).toBe("ACTIVE");
    expect(await till.activate({ license_key: next })).toBe("ACTIVE");
    expect((await till.call("deactivate")).word).toBe("RELEASED");
    expect([await seats(), await seats(next)]).toEqual([0, 1]);
  });

  test("a machine that never heard that its licence had changed gets the old seat back", async () => {
    const { activated, issue, seats } = await fleet(engine);
    const [till, next] = [await activated(), await issue()];
    await till.send(till.request("activate", { license_key: next }));
    expect((await till.call("heartbeat")).reply?.code).toBe("UNKNOWN_MACHINE");
    expect(await till.activate({ recovering: true })).toBe("ACTIVE");
    expect([await seats(), await seats(next)]).toEqual([1, 0]);
  });

  test("machines that swap two licences at once neither deadlock nor miscount", async () => {
    const { activated, issue, seats, key } = await fleet(engine, { max_machines: 12 });
    const keys = [key, await issue({ max_machines: 12 })];
    const tills = await Promise.all(Array.from({ length: 12 }, (_, n) => activated({}, keys[n % 2])));
    const words = await Promise.all(
      tills.map((till, n) => till.activate({ license_key: keys[(n + 1) % 2] })),
    );
    expect(new Set(words)).toEqual(new Set(["ACTIVE"]));
    expect([await seats(keys[0]), await seats(keys[1])]).toEqual([6, 6]);
  });

  test("the highest spent budget is kept, for each licence apart", async () => {
    const { activated, issue } = await fleet(engine, { offline_policy: "budget" });
    const [till, next] = [await activated(), await issue()];
    const spent = async (action: "activate" | "heartbeat", fields: object) =>
      (await till.call(action, fields)).reply?.spent_seconds;
    expect(await spent("heartbeat", { spent_seconds: 900 })).toBe(900);
    expect(await spent("heartbeat", { spent_seconds: 60 })).toBe(900);
    expect(await spent("activate", { license_key: next })).toBe(0);
    expect(await spent("activate", {})).toBe(900);
  });

  test("a machine that has a seat already can still free the one that it replaces", async () => {
    const { activated, seats } = await fleet(engine, { max_machines: 2 });
    const [dead, spare] = [await activated(), await activated()];
    expect(await spare.activate({ replaces: dead.id })).toBe("ACTIVE");
    expect(await seats()).toBe(1);
  });

  test("a seat moves to a new machine as often in a year as the licence allows", async () => {
    const site = await fleet(engine, { transfers_per_year: 1 });
    const [dead, second, third] = [
      await site.activated({ spent_seconds: 30 }),
      site.machine(),
      site.machine(),
    ];
    const foreign = await site.activated({}, await site.issue());
    expect(await second.activate({ replaces: foreign.id })).toBe("UNKNOWN_MACHINE");
    expect((await second.call("activate", { replaces: dead.id })).reply?.spent_seconds).toBe(30);
    expect(await second.activate({ replaces: dead.id })).toBe("ACTIVE");
    expect(await dead.heartbeat()).toBe("MACHINE_RELEASED");
    expect(await third.activate({ replaces: second.id })).toBe("TRANSFER_LIMIT");
    expect(await second.heartbeat()).toBe("ACTIVE");
    await site.clock.advance(365 * DAY);
    expect(await third.activate({ replaces: second.id })).toBe("ACTIVE");
    expect(await site.seats()).toBe(1);
    expect(await site.audited("machine.replaced")).toHaveLength(2);
  });
});
