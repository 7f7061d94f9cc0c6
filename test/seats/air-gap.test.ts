import { describe, expect, test } from "vitest";
import { DAY } from "../../src/platform/duration.ts";
import { Machine, UNREACHABLE } from "../support/machine.ts";
import { ENGINES } from "../support/server.ts";
import { fleet, hardware } from "./fleet.ts";

describe.each(ENGINES)("machines without a network, on %s", (engine) => {
  async function site(...terms: [Parameters<typeof fleet>[1]?]) {
    const made = await fleet(engine, { packages: ["pro"], ...terms[0] });
    const till = new Machine({ vendor: made.vendor, transport: UNREACHABLE, clock: made.clock });
    const answer = (request: string, input = {}) =>
      made.admin("POST", "/air-gap/answer", { request, ...input });
    return { ...made, till, answer };
  }

  test("an agent activates, renews and gives its seat back by files that are days old", async () => {
    const { till, answer, key, clock, seats, admin } = await site({ expiry_date: "2026-12-31" });
    await till.start();
    const request = await till.ask<string>("request", { key });
    await clock.sleep(3 * DAY);
    await answer(request);
    const again = await answer(request);
    expect(again).toMatchObject({ status: "ACTIVE", valid_until: "2027-01-01T00:00:00.000Z" });
    await till.ask("apply", { file: again.file });
    await clock.sleep(20 * DAY);
    expect(till.status().licensed).toBe(true);

    await admin("POST", `/licenses/${key}/renew`, { days: 365 });
    const renewal = await answer(await till.ask<string>("request"), { valid_for_seconds: 86_400 });
    expect(renewal.valid_until).toBe(new Date(clock.now() + DAY).toISOString());
    await till.ask("apply", { file: renewal.file });
    expect(await seats()).toBe(1);

    const farewell = await till.ask<string>("request", { deactivate: true });
    expect((await answer(farewell)).status).toBe("RELEASED");
    expect(await seats()).toBe(0);
    await answer(await till.ask<string>("request", { key }));
    await expect(answer(farewell)).rejects.toMatchObject({ code: "REPLAYED" });
    expect(await seats()).toBe(1);
    await till.stop();
  });

  test("an emergency extension brings a cut-off agent back, but not past the licence's end", async () => {
    const { till, transport, key, clock, admin } = await site({ expiry_date: "2026-06-20" });
    till.transport = transport;
    await till.start({ key });
    till.transport = UNREACHABLE;
    await clock.sleep(8 * DAY);
    await clock.advance(120_000);
    expect(till.status().licensed).toBe(false);
    const extend = () =>
      admin("POST", `/machines/${till.status().machine_id}/extend`, { valid_for_seconds: 90 * 86_400 });
    const { file, valid_until } = await extend();
    expect(valid_until).toBe("2026-06-21T00:00:00.000Z");
    expect((await till.ask("apply", { file })).licensed).toBe(true);
    await admin("POST", `/licenses/${key}/suspend`);
    await expect(extend()).rejects.toMatchObject({ code: "LICENSE_SUSPENDED" });
    await till.stop();
  });

  test("a short extension does not cut short the lease that a machine has", async () => {
    const { activated, order, clock, show } = await site();
    const till = await activated();
    const { valid_until } = await order("extend", till, { valid_for_seconds: 86_400 });
    expect(valid_until).toBe(new Date(clock.now() + DAY).toISOString());
    await clock.advance(2 * DAY);
    expect((await show(till)).diagnosis.locked_out).toBe(false);
  });

  test("a request that cannot be granted is an error for the vendor, and a revocation is an answer", async () => {
    const { answer, machine, admin, key, order } = await site();
    const [first, second] = [machine(), machine()];
    await answer(first.requestFile("activate"));
    await expect(answer(second.requestFile("activate"))).rejects.toMatchObject({ code: "NO_SEATS" });
    await expect(answer("Dear support,")).rejects.toMatchObject({ code: "NOT_AN_AIR_GAP_FILE" });
    await order("release", first);
    await expect(answer(first.requestFile("heartbeat"))).rejects.toMatchObject({ code: "MACHINE_RELEASED" });
    await expect(order("extend", first)).rejects.toMatchObject({ code: "CONFLICT" });
    await admin("POST", `/licenses/${key}/revoke`);
    expect(await answer(second.requestFile("activate"))).toMatchObject({
      status: "REVOKED",
      valid_until: null,
    });
  });

  test("a hardware-bound licence is answered only by file, and only for its hardware", async () => {
    const own = hardware("id", "board", "disk");
    const { answer, machine } = await site({ hardware_fingerprint: own.fingerprint });
    expect(await machine(own).activate()).toBe("LICENSE_NEEDS_FILE");
    const foreign = machine(hardware("id", "other", "parts")).requestFile("activate");
    await expect(answer(foreign)).rejects.toMatchObject({ code: "WRONG_MACHINE" });
    expect((await answer(machine(own).requestFile("heartbeat"))).status).toBe("ACTIVE");
  });
});
