import { expect, test } from "vitest";
import { DAY, MINUTE } from "../../../src/platform/duration.ts";
import { DATA_DIR, UNREACHABLE } from "../../support/machine.ts";
import { reboot, unplug, verdict, world } from "./world.ts";

async function site(terms = {}) {
  const made = await world();
  const license = await made.issue({
    expiry_date: "2026-08-31",
    heartbeat_interval_seconds: 86_400,
    ...terms,
  });
  const device = await made.machine({ transport: UNREACHABLE, checkpointInterval: DAY }).start();
  const answer = async (request, options = {}) =>
    (await made.admin("POST", "/air-gap/answer", { request, ...options })).file;
  const roundTrip = async (args = {}, options = {}) =>
    device.ask("apply", { file: await answer(await device.ask("request", args), options) });
  return { ...made, ...license, device, answer, roundTrip };
}

test("an answer applied days later activates until the licence ends, and a second answer renews it", async () => {
  const { device, key, answer, roundTrip, admin } = await site();
  const request = await device.ask("request", { key });
  await reboot(device, 5 * DAY);
  await device.ask("apply", { file: await answer(request) });
  await device.clock.advance(80 * DAY);
  expect(device.check()).toMatchObject({ mode: "OK", valid_until: Date.parse("2026-09-01") / 1000 });
  await device.clock.advance(10 * DAY);
  expect(verdict(device)).toBe("EXPIRED license_expired");
  await admin("POST", `/licenses/${key}/renew`, { expiry_date: "2027-08-31" });
  expect(await roundTrip()).toMatchObject({ licensed: true, expiry_date: "2027-08-31" });
});

test("an answer's lease lasts only for the requested time, and brings a secret", async () => {
  const { device, key, roundTrip } = await site();
  await roundTrip({ key }, { valid_for_seconds: 10 * 86_400 });
  expect(await device.ask("secret.list")).toHaveLength(1);
  await device.clock.advance(10 * DAY);
  expect(verdict(device)).toBe("EXPIRED offline_too_long");
});

test("a hardware-bound machine gets a secret by file, and keeps its own licence", async () => {
  const { device, issueBoundTo, roundTrip } = await site();
  await device.ask("activate", { license: (await issueBoundTo(device)).file });
  expect(await roundTrip()).toMatchObject({ licensed: true, lease_source: "hardware" });
  expect(await device.ask("secret.list")).toHaveLength(1);
});

test("each wrong file gets its own error, and a file reformatted by mail still applies", async () => {
  const { device, key, file, answer, machine } = await site({ max_machines: 2 });
  const request = await device.ask("request", { key });
  const right = await answer(request);
  const neighbours = await answer(await (await machine().start()).ask("request", { key }));
  const edited = right.replace(/"payload": "..../, '"payload": "AAAA');
  for (const [wrong, code] of [
    [request, "NOT_AN_AIR_GAP_FILE"],
    [file, "NOT_AN_AIR_GAP_FILE"],
    [right.slice(0, 300), "NOT_AN_AIR_GAP_FILE"],
    [edited, "BAD_SIGNATURE"],
    [neighbours, "WRONG_MACHINE"],
  ]) {
    await expect(device.ask("apply", { file: wrong })).rejects.toMatchObject({ code });
  }
  const mailed = right.replace(/.{72}/g, "$&\r\n> ");
  expect((await device.ask("apply", { file: mailed })).licensed).toBe(true);
  expect((await device.ask("apply", { file: right })).licensed).toBe(true);
});

test("giving the seat back stops the machine first, and an answer kept from before does not restart it", async () => {
  const { device, key, answer, roundTrip, seatsUsed } = await site();
  await roundTrip({ key });
  const kept = await answer(await device.ask("request"));
  const farewell = await device.ask("request", { deactivate: true });
  expect([verdict(device), await device.ask("request", { deactivate: true })]).toEqual([
    "NEVER_OK not_activated",
    farewell,
  ]);
  await device.ask("apply", { file: await answer(farewell) });
  expect(await seatsUsed(key)).toBe(0);
  await expect(device.ask("apply", { file: kept })).rejects.toMatchObject({ code: "STALE_ANSWER" });
});

test("an hour of network does not shorten a long lease, but does bring a revocation", async () => {
  const { device, key, roundTrip, network, admin } = await site();
  await roundTrip({ key });
  device.transport = network;
  await device.ask("sync");
  unplug(device);
  await device.clock.advance(30 * DAY);
  expect(verdict(device)).toBe("OK valid");
  await admin("POST", `/licenses/${key}/revoke`);
  device.transport = network;
  await device.clock.advance(DAY);
  expect(verdict(device)).toBe("EXPIRED revoked");
});

test("an emergency extension licenses a machine again for its term, and not after a revocation", async () => {
  const { activated, admin, network } = await world();
  const { device, id, key } = await activated();
  unplug(device);
  await device.clock.advance(8 * DAY);
  const extend = async () =>
    (await admin("POST", `/machines/${id}/extend`, { valid_for_seconds: 2 * 86_400 })).file;
  await device.ask("apply", { file: await extend() });
  await device.clock.advance(2 * DAY - MINUTE);
  expect(verdict(device)).toBe("OFFLINE_GRACE valid");
  await device.clock.advance(MINUTE);
  expect(verdict(device)).toBe("EXPIRED offline_too_long");

  const kept = await extend();
  await admin("POST", `/licenses/${key}/revoke`);
  device.transport = network;
  await device.ask("sync");
  await expect(device.ask("apply", { file: kept })).rejects.toMatchObject({ code: "STALE_ANSWER" });
});

test("a short answer does not shorten a longer lease, and one that has run out is refused", async () => {
  const { activated, admin } = await world();
  const { device } = await activated();
  unplug(device);
  const dayLong = async () =>
    (
      await admin("POST", "/air-gap/answer", {
        request: await device.ask("request"),
        valid_for_seconds: 86_400,
      })
    ).file;
  await device.ask("apply", { file: await dayLong() });
  const late = await dayLong();
  await device.clock.sleep(2 * DAY);
  await expect(device.ask("apply", { file: late })).rejects.toMatchObject({ code: "STALE_ANSWER" });
  expect(device.check().licensed).toBe(true);
});

test.each([
  ["revives a machine that lost its state", false, "valid"],
  ["does not, if the licence was revoked since", true, "state_damaged"],
])("an extension %s", async (_, revoked, reason) => {
  const { activated, admin } = await world();
  const { device, id, key } = await activated();
  const { file } = await admin("POST", `/machines/${id}/extend`);
  if (revoked) await admin("POST", `/licenses/${key}/revoke`);
  await device.ask("sync");
  await device.stop();
  await device.disk.remove(`${DATA_DIR}/state.enc`);
  unplug(device);
  await device.start();
  await expect(device.ask("activate", { key })).rejects.toMatchObject({ code: "SERVER_UNREACHABLE" });
  await device.ask("apply", { file }).catch(() => undefined);
  expect(device.check().reason).toBe(reason);
});
