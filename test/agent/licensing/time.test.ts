import { expect, test } from "vitest";
import { DAY, HOUR, MINUTE, SECOND } from "../../../src/platform/duration.ts";
import { DATA_DIR, UNREACHABLE } from "../../support/machine.ts";
import { reboot, restart, unplug, verdict, world } from "./world.ts";

test("a clock set back a year does not reverse an expiry, even after a power cut", async () => {
  const { till } = await (await world()).activated({ expiry_date: "2026-06-02" });
  unplug(till);
  await till.clock.advance(2 * DAY);
  await till.clock.set("2025-06-01");
  expect(verdict(till)).toBe("EXPIRED license_expired");
  till.cutPower();
  till.clock.reboot();
  await till.start();
  await till.clock.advance(MINUTE);
  expect(verdict(till)).toBe("EXPIRED license_expired");
});

test("time passes while the agent is dead and the clock is held still", async () => {
  const { till } = await (await world()).activated();
  const held = till.clock.now();
  unplug(till);
  till.kill();
  await till.clock.advance(8 * DAY);
  await till.clock.set(held);
  await till.start();
  expect(verdict(till)).toBe("EXPIRED offline_too_long");
});

test("a machine activates in 1970, and stays licensed when its clock is corrected offline", async () => {
  const { issue, machine } = await world();
  const till = machine();
  await till.clock.set(0);
  await till.start({ license: (await issue()).file });
  expect(till.status()).toMatchObject({ licensed: true, alerts: [{ name: "clock_wrong" }] });
  unplug(till);
  await till.clock.set(till.clock.truth);
  await till.clock.advance(DAY);
  await reboot(till);
  expect(verdict(till)).toBe("OFFLINE_GRACE valid");
});

test("a jump to 2151 changes nothing after a reply in this boot", async () => {
  const { till } = await (await world()).activated();
  unplug(till);
  await till.clock.set("2151-01-01");
  await restart(till);
  expect(till.check().licensed).toBe(true);
});

test("a boot in 2151 refuses for now, and a boot in 1970 does not; neither loses anything", async () => {
  const { till } = await (await world()).activated();
  const secrets = await till.ask("secret.list");
  unplug(till);
  await reboot(till, 0, "2151-01-01");
  await till.clock.advance(2 * HOUR);
  expect(verdict(till)).toBe("EXPIRED offline_too_long");
  await till.clock.set(till.clock.truth);
  expect(verdict(till)).toBe("OFFLINE_GRACE valid");
  await reboot(till, 0, "1970-01-01");
  expect(verdict(till)).toBe("OFFLINE_GRACE valid");
  expect(await till.ask("secret.list")).toEqual(secrets);
});

test("a hardware-bound licence runs in 1970, and ends by uptime alone", async () => {
  const { machine, issueBoundTo } = await world();
  const till = machine({ transport: UNREACHABLE });
  const { file } = await issueBoundTo(till, { expiry_date: "2026-06-03" });
  await till.clock.set(0);
  await till.start({ license: file });
  await till.clock.advance(2 * DAY);
  await reboot(till, 0, "1970-01-01");
  expect(verdict(till)).toBe("OK valid");
  await till.clock.advance(DAY);
  await restart(till, { license: file });
  expect(verdict(till)).toBe("EXPIRED license_expired");
  await expect(till.ask("activate", { license: file })).rejects.toMatchObject({ code: "LICENSE_EXPIRED" });
});

test("a laptop that wakes after eight days, before its Wi-Fi, never gives a final no", async () => {
  const { activated, network } = await world();
  const { till } = await activated();
  const reasons = new Set();
  till.agent.core.licensing.onChange(() => reasons.add(till.check().reason));
  unplug(till);
  const waking = till.clock.sleep(8 * DAY);
  reasons.add(till.check().reason);
  await waking;
  await till.clock.advance(50 * SECOND);
  till.transport = network;
  await till.clock.advance(MINUTE);
  expect([...reasons]).toEqual(["connecting", "valid"]);
});

test("connecting lasts a minute, and a restart does not earn it again", async () => {
  const { till } = await (await world()).activated();
  unplug(till);
  await reboot(till, 8 * DAY);
  await till.clock.advance(MINUTE - 1);
  expect(verdict(till)).toBe("EXPIRED connecting");
  await till.clock.advance(1);
  expect(verdict(till)).toBe("EXPIRED offline_too_long");
  await till.stop();
  till.transport = ({ signal }) => new Promise((_, reject) => signal.addEventListener("abort", reject));
  await till.launch();
  expect(verdict(till)).toBe("EXPIRED offline_too_long");
});

test("a reply that was held back does not set the time back", async () => {
  const { activated, network } = await world();
  const { till } = await activated();
  till.transport = async (request) => {
    const response = await network(request);
    unplug(till);
    void till.clock.sleep(8 * DAY);
    return response;
  };
  await till.ask("sync");
  expect(till.check().licensed).toBe(false);
});

test.each([
  [
    "boots in 1970 after a month off, and then has its clock set",
    async (till) => {
      await reboot(till, 30 * DAY, "1970-01-01");
      await till.clock.advance(20 * SECOND);
      await till.clock.set(till.clock.truth);
    },
  ],
  ["wakes five seconds before its lease ends", (till) => till.clock.sleep(7 * DAY - 5 * SECOND)],
  [
    "wakes to a server that asks for two minutes' peace",
    (till) => {
      till.transport = async () => ({ status: 503, headers: { "retry-after": "120" }, body: "" });
      return till.clock.sleep(8 * DAY);
    },
  ],
  [
    "falls asleep with a reply on its way",
    (till, network) => {
      till.transport = async (request) => {
        const response = await network(request);
        unplug(till);
        void till.clock.sleep(8 * DAY);
        return response;
      };
      return till.ask("sync");
    },
  ],
])("a machine that %s gives no final no before its network is up", async (_, befall) => {
  const { activated, network } = await world();
  const { till } = await activated();
  unplug(till);
  await befall(till, network);
  await till.clock.advance(20 * SECOND);
  expect(till.check().reason).toBe("connecting");
  till.transport = network;
  await till.clock.advance(5 * SECOND);
  expect(verdict(till)).toBe("OK valid");
});

test("deleting the state does not turn the clock back", async () => {
  const { machine, issueBoundTo } = await world();
  const till = machine();
  await till.start({ license: (await issueBoundTo(till, { expiry_date: "2026-06-10" })).file });
  await till.clock.sleep(30 * DAY);
  await till.clock.set("2026-06-02");
  await till.stop();
  await till.disk.remove(`${DATA_DIR}/state.enc`);
  expect((await till.start()).check().reason).toBe("license_expired");
});

test("the machines of a licence do not all call in its last seconds", async () => {
  const { activated, network } = await world();
  const { till } = await activated({ expiry_date: "2026-06-01", heartbeat_interval_seconds: 900 });
  await till.clock.advance(12 * HOUR - MINUTE);
  let calls = 0;
  till.transport = (request) => {
    calls++;
    return network(request);
  };
  await till.clock.advance(MINUTE);
  expect(calls).toBeLessThanOrEqual(1);
});
