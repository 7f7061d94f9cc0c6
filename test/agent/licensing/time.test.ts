import { expect, test } from "vitest";
import { DAY, HOUR, MINUTE, SECOND } from "../../../src/platform/duration.ts";
import { DATA_DIR, UNREACHABLE } from "../../support/machine.ts";
import { reboot, restart, unplug, verdict, world } from "./world.ts";

test("a clock set back a year does not reverse an expiry, even after a power cut", async () => {
  const { device } = await (await world()).activated({ expiry_date: "2026-06-02" });
  unplug(device);
  await device.clock.advance(2 * DAY);
  await device.clock.set("2025-06-01");
  expect(verdict(device)).toBe("EXPIRED license_expired");
  device.cutPower();
  device.clock.reboot();
  await device.start();
  await device.clock.advance(MINUTE);
  expect(verdict(device)).toBe("EXPIRED license_expired");
});

test("time passes while the agent is not running and the wall clock is frozen", async () => {
  const { device } = await (await world()).activated();
  const held = device.clock.now();
  unplug(device);
  device.kill();
  await device.clock.advance(8 * DAY);
  await device.clock.set(held);
  await device.start();
  expect(verdict(device)).toBe("EXPIRED offline_too_long");
});

test("a machine activates in 1970, and stays licensed when its clock is corrected offline", async () => {
  const { issue, machine } = await world();
  const device = machine();
  await device.clock.set(0);
  await device.start({ license: (await issue()).file });
  expect(device.status()).toMatchObject({ licensed: true, alerts: [{ name: "clock_wrong" }] });
  unplug(device);
  await device.clock.set(device.clock.trueTime);
  await device.clock.advance(DAY);
  await reboot(device);
  expect(verdict(device)).toBe("OFFLINE_GRACE valid");
});

test("a jump to 2151 changes nothing after a reply in this boot", async () => {
  const { device } = await (await world()).activated();
  unplug(device);
  await device.clock.set("2151-01-01");
  await restart(device);
  expect(device.check().licensed).toBe(true);
});

test("a boot in 2151 refuses checks temporarily, and a boot in 1970 does not; neither loses anything", async () => {
  const { device } = await (await world()).activated();
  const secrets = await device.ask("secret.list");
  unplug(device);
  await reboot(device, 0, "2151-01-01");
  await device.clock.advance(2 * HOUR);
  expect(verdict(device)).toBe("EXPIRED offline_too_long");
  await device.clock.set(device.clock.trueTime);
  expect(verdict(device)).toBe("OFFLINE_GRACE valid");
  await reboot(device, 0, "1970-01-01");
  expect(verdict(device)).toBe("OFFLINE_GRACE valid");
  expect(await device.ask("secret.list")).toEqual(secrets);
});

test("a hardware-bound licence runs in 1970, and expires when enough uptime has passed", async () => {
  const { machine, issueBoundTo } = await world();
  const device = machine({ transport: UNREACHABLE });
  const { file } = await issueBoundTo(device, { expiry_date: "2026-06-03" });
  await device.clock.set(0);
  await device.start({ license: file });
  await device.clock.advance(2 * DAY);
  await reboot(device, 0, "1970-01-01");
  expect(verdict(device)).toBe("OK valid");
  await device.clock.advance(DAY);
  await restart(device, { license: file });
  expect(verdict(device)).toBe("EXPIRED license_expired");
  await expect(device.ask("activate", { license: file })).rejects.toMatchObject({ code: "LICENSE_EXPIRED" });
});

test("a laptop that wakes after eight days, before its Wi-Fi, never gives a final refusal", async () => {
  const { activated, network } = await world();
  const { device } = await activated();
  const reasons = new Set();
  device.agent.core.licensing.onChange(() => reasons.add(device.check().reason));
  unplug(device);
  const waking = device.clock.sleep(8 * DAY);
  reasons.add(device.check().reason);
  await waking;
  await device.clock.advance(50 * SECOND);
  device.transport = network;
  await device.clock.advance(MINUTE);
  expect([...reasons]).toEqual(["connecting", "valid"]);
});

test("connecting lasts a minute, and a restart does not start it again", async () => {
  const { device } = await (await world()).activated();
  unplug(device);
  await reboot(device, 8 * DAY);
  await device.clock.advance(MINUTE - 1);
  expect(verdict(device)).toBe("EXPIRED connecting");
  await device.clock.advance(1);
  expect(verdict(device)).toBe("EXPIRED offline_too_long");
  await device.stop();
  device.transport = ({ signal }) => new Promise((_, reject) => signal.addEventListener("abort", reject));
  await device.launch();
  expect(verdict(device)).toBe("EXPIRED offline_too_long");
});

test("a delayed reply does not set the time back", async () => {
  const { activated, network } = await world();
  const { device } = await activated();
  device.transport = async (request) => {
    const response = await network(request);
    unplug(device);
    void device.clock.sleep(8 * DAY);
    return response;
  };
  await device.ask("sync");
  expect(device.check().licensed).toBe(false);
});

test.each([
  [
    "boots in 1970 after a month off, and then has its clock set",
    async (device) => {
      await reboot(device, 30 * DAY, "1970-01-01");
      await device.clock.advance(20 * SECOND);
      await device.clock.set(device.clock.trueTime);
    },
  ],
  ["wakes five seconds before its lease ends", (device) => device.clock.sleep(7 * DAY - 5 * SECOND)],
  [
    "wakes to a server that asks for two minutes' peace",
    (device) => {
      device.transport = async () => ({ status: 503, headers: { "retry-after": "120" }, body: "" });
      return device.clock.sleep(8 * DAY);
    },
  ],
  [
    "falls asleep with a reply on its way",
    (device, network) => {
      device.transport = async (request) => {
        const response = await network(request);
        unplug(device);
        void device.clock.sleep(8 * DAY);
        return response;
      };
      return device.ask("sync");
    },
  ],
])("a machine that %s gives no final refusal before its network is up", async (_, befall) => {
  const { activated, network } = await world();
  const { device } = await activated();
  unplug(device);
  await befall(device, network);
  await device.clock.advance(20 * SECOND);
  expect(device.check().reason).toBe("connecting");
  device.transport = network;
  await device.clock.advance(5 * SECOND);
  expect(verdict(device)).toBe("OK valid");
});

test("deleting the state does not turn the clock back", async () => {
  const { machine, issueBoundTo } = await world();
  const device = machine();
  await device.start({ license: (await issueBoundTo(device, { expiry_date: "2026-06-10" })).file });
  await device.clock.sleep(30 * DAY);
  await device.clock.set("2026-06-02");
  await device.stop();
  await device.disk.remove(`${DATA_DIR}/state.enc`);
  expect((await device.start()).check().reason).toBe("license_expired");
});

test("the machines of a licence do not all contact the server just before it expires", async () => {
  const { activated, network } = await world();
  const { device } = await activated({ expiry_date: "2026-06-01", heartbeat_interval_seconds: 900 });
  await device.clock.advance(12 * HOUR - MINUTE);
  let calls = 0;
  device.transport = (request) => {
    calls++;
    return network(request);
  };
  await device.clock.advance(MINUTE);
  expect(calls).toBeLessThanOrEqual(1);
});
