import { describe, expect, test } from "vitest";
import { DAY, HOUR, MINUTE, SECOND } from "../../../src/platform/duration.ts";
import { DATA_DIR, UNREACHABLE } from "../../support/machine.ts";
import { reboot, restart, unplug, verdict, world } from "./world.ts";

describe("the window policy", () => {
  test("holds until the last success plus the grace, and every success renews it", async () => {
    const { activated, network } = await world();
    const { device } = await activated();
    for (let outage = 0; outage < 2; outage++) {
      await device.ask("sync");
      unplug(device);
      await device.clock.advance(7 * DAY - SECOND);
      expect(verdict(device)).toBe("OFFLINE_GRACE valid");
      expect(device.status().alerts).toContainEqual(expect.objectContaining({ name: "offline_time_low" }));
      await device.clock.advance(SECOND);
      expect(verdict(device)).toBe("EXPIRED offline_too_long");
      device.transport = network;
      await device.clock.advance(6 * HOUR);
      expect(verdict(device)).toBe("OK valid");
    }
  });

  test("tells listeners at the moment that the window expires", async () => {
    const { device } = await (await world()).activated({ grace_seconds: 7 * 3600 + 1 });
    const end = device.check().valid_until * SECOND;
    let told = 0;
    device.agent.core.licensing.onChange(() => {
      if (!device.check().licensed) told ||= device.clock.now();
    });
    unplug(device);
    await device.clock.advance(8 * HOUR);
    expect(told).toBe(end);
  });
});

describe("the budget policy", () => {
  const BUDGET = { offline_policy: "budget", heartbeat_interval_seconds: 900, grace_seconds: 3600 };
  const left = (device) => device.status().grace_remaining_seconds;
  const onBudget = async () => {
    const made = await world();
    return { ...made, ...(await made.activated(BUDGET, { checkpointInterval: undefined })) };
  };

  test("charges an interval for each miss, and a success restores nothing", async () => {
    const { device, network } = await onBudget();
    unplug(device);
    await device.clock.advance(16 * MINUTE - 1);
    expect(left(device)).toBe(3600);
    await device.clock.advance(15 * MINUTE + 1);
    expect([left(device), verdict(device)]).toEqual([1800, "OFFLINE_GRACE valid"]);
    device.transport = network;
    await device.ask("sync");
    await device.clock.advance(2 * HOUR);
    expect([left(device), verdict(device)]).toEqual([1800, "OK valid"]);
  });

  test("charges nothing for a fault that ends during the quick retries", async () => {
    const { device, network } = await onBudget();
    let failingUntil: number;
    device.transport = (request) => {
      failingUntil ??= device.clock.now() + 50 * SECOND;
      return (device.clock.now() < failingUntil ? UNREACHABLE : network)(request);
    };
    await device.clock.advance(HOUR);
    expect([left(device), verdict(device)]).toEqual([3600, "OK valid"]);
  });

  test("once spent, stops at one miss until a heartbeat succeeds, and the vendor can raise it", async () => {
    const { device, network, admin, key } = await onBudget();
    for (const allowed of [61 * MINUTE, 16 * MINUTE]) {
      unplug(device);
      await device.clock.advance(allowed - 1);
      expect(device.check().licensed).toBe(true);
      await device.clock.advance(1);
      expect(device.status()).toMatchObject({ reason: "offline_too_long", grace_exhausted: true });
      await device.clock.advance(HOUR);
      device.transport = network;
      expect(await device.ask("sync")).toMatchObject({ licensed: true, grace_exhausted: true });
    }
    await admin("PATCH", `/licenses/${key}`, { grace_seconds: 5400 });
    expect(await device.ask("sync")).toMatchObject({ grace_remaining_seconds: 1800, grace_exhausted: false });
  });

  test("charges nothing for time asleep or switched off", async () => {
    const { device } = await onBudget();
    unplug(device);
    await device.clock.sleep(20 * DAY);
    await reboot(device, 20 * DAY);
    expect([left(device), verdict(device)]).toEqual([3600, "OFFLINE_GRACE valid"]);
  });

  test.each(["stop", "kill"])("is charged exactly once despite a %s every 40 seconds", async (how) => {
    const { device } = await onBudget();
    unplug(device);
    for (let run = 0; run < 50; run++) {
      await device.clock.advance(40 * SECOND);
      await device[how]();
      await device.start();
    }
    expect(left(device)).toBe(1800);
  });

  test("is not refilled by restoring an old state, once the server is contacted", async () => {
    const { device, network } = await onBudget();
    const old = await device.disk.read(`${DATA_DIR}/state.enc`);
    unplug(device);
    await device.clock.advance(47 * MINUTE);
    device.transport = network;
    await device.ask("sync");
    await device.stop();
    device.disk.put(`${DATA_DIR}/state.enc`, old);
    await device.start();
    expect(left(device)).toBe(900);
  });

  test("ends when the licence expires", async () => {
    const { device } = await (await world()).activated({ ...BUDGET, expiry_date: "2026-06-02" });
    unplug(device);
    await device.clock.sleep(2 * DAY);
    await device.clock.advance(MINUTE);
    expect(verdict(device)).toBe("EXPIRED license_expired");
  });
});

describe("an answer that is not the vendor's reply to this request", () => {
  const answering = (status, body) => async () => ({ status, headers: {}, body });

  test.each([
    ["a captive portal's page", answering(200, "<html>Sign in</html>")],
    ["a proxy's 403", answering(403, "Forbidden")],
    ["a gateway's 502", answering(502, "")],
    ["an unsigned refusal", answering(403, '{"error":"Revoked.","code":"LICENSE_REVOKED"}')],
    ["an unsigned reply", answering(200, '{"status":"REVOKED"}')],
  ])("%s is a missed heartbeat, never a refusal", async (_, transport) => {
    const { device } = await (await world()).activated();
    device.transport = transport;
    await expect(device.ask("sync")).rejects.toHaveProperty("remedy");
    expect(verdict(device)).toBe("OFFLINE_GRACE valid");
  });

  test("a recorded reply does not renew the lease", async () => {
    const { activated, network } = await world();
    const { device } = await activated({ grace_seconds: 86_400 });
    let recorded: ReturnType<typeof network>;
    device.transport = (request) => (recorded ??= network(request));
    await device.ask("sync");
    await device.clock.advance(DAY);
    expect(device.status()).toMatchObject({ reason: "offline_too_long", last_error: { code: "BAD_REPLY" } });
  });

  test("another vendor's server cannot end a licence", async () => {
    const { device } = await (await world()).activated();
    device.transport = (await world()).network;
    await expect(device.ask("sync")).rejects.toMatchObject({ code: "BAD_REPLY" });
    expect(verdict(device)).toBe("OFFLINE_GRACE valid");
  });
});

test("retries back off up to one interval, which also caps Retry-After", async () => {
  const { device } = await (await world()).activated({ heartbeat_interval_seconds: 900 });
  const gapsUnder = async (headers) => {
    const times = [];
    device.transport = async () => {
      times.push(device.clock.now());
      return { status: 503, headers, body: "" };
    };
    await restart(device);
    await device.clock.advance(3 * HOUR);
    return times.slice(1).map((time, index) => time - times[index]);
  };
  const gaps = await gapsUnder({});
  expect(gaps[0]).toBeLessThanOrEqual(SECOND);
  expect(Math.max(...gaps)).toBeGreaterThan(10 * MINUTE);
  expect(Math.max(...gaps)).toBeLessThanOrEqual(15 * MINUTE);
  expect(new Set(await gapsUnder({ "retry-after": "86400" }))).toEqual(new Set([15 * MINUTE]));
});
