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
  const till = await made.machine({ transport: UNREACHABLE, checkpointInterval: DAY }).start();
  const answer = async (request, options = {}) =>
    (await made.admin("POST", "/air-gap/answer", { request, ...options })).file;
  const roundTrip = async (args = {}, options = {}) =>
    till.ask("apply", { file: await answer(await till.ask("request", args), options) });
  return { ...made, ...license, till, answer, roundTrip };
}

test("an answer days later activates until the licence ends, and another renews", async () => {
  const { till, key, answer, roundTrip, admin } = await site();
  const request = await till.ask("request", { key });
  await reboot(till, 5 * DAY);
  await till.ask("apply", { file: await answer(request) });
  await till.clock.advance(80 * DAY);
  expect(till.check()).toMatchObject({ mode: "OK", valid_until: Date.parse("2026-09-01") / 1000 });
  await till.clock.advance(10 * DAY);
  expect(verdict(till)).toBe("EXPIRED license_expired");
  await admin("POST", `/licenses/${key}/renew`, { expiry_date: "2027-08-31" });
  expect(await roundTrip()).toMatchObject({ licensed: true, expiry_date: "2027-08-31" });
});

test("an answer lasts no longer than it was made for, and brings a secret", async () => {
  const { till, key, roundTrip } = await site();
  await roundTrip({ key }, { valid_for_seconds: 10 * 86_400 });
  expect(await till.ask("secret.list")).toHaveLength(1);
  await till.clock.advance(10 * DAY);
  expect(verdict(till)).toBe("EXPIRED offline_too_long");
});

test("a hardware-bound machine gets a secret by file, and keeps its own licence", async () => {
  const { till, issueBoundTo, roundTrip } = await site();
  await till.ask("activate", { license: (await issueBoundTo(till)).file });
  expect(await roundTrip()).toMatchObject({ licensed: true, lease_source: "hardware" });
  expect(await till.ask("secret.list")).toHaveLength(1);
});

test("each wrong file gets its own error, and a mailed one applies", async () => {
  const { till, key, file, answer, machine } = await site({ max_machines: 2 });
  const request = await till.ask("request", { key });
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
    await expect(till.ask("apply", { file: wrong })).rejects.toMatchObject({ code });
  }
  const mailed = right.replace(/.{72}/g, "$&\r\n> ");
  expect((await till.ask("apply", { file: mailed })).licensed).toBe(true);
  await expect(till.ask("apply", { file: right })).rejects.toMatchObject({ code: "STALE_ANSWER" });
});

test("giving the seat back stops the machine first, and an answer kept from before does not restart it", async () => {
  const { till, key, answer, roundTrip, seatsUsed } = await site();
  await roundTrip({ key });
  const kept = await answer(await till.ask("request"));
  const farewell = await till.ask("request", { deactivate: true });
  expect([verdict(till), await till.ask("request", { deactivate: true })]).toEqual([
    "NEVER_OK not_activated",
    farewell,
  ]);
  await till.ask("apply", { file: await answer(farewell) });
  expect(await seatsUsed(key)).toBe(0);
  await expect(till.ask("apply", { file: kept })).rejects.toMatchObject({ code: "STALE_ANSWER" });
});

test("an hour of network does not shorten a long lease, but does bring a revocation", async () => {
  const { till, key, roundTrip, network, admin } = await site();
  await roundTrip({ key });
  till.transport = network;
  await till.ask("sync");
  unplug(till);
  await till.clock.advance(30 * DAY);
  expect(verdict(till)).toBe("OK valid");
  await admin("POST", `/licenses/${key}/revoke`);
  till.transport = network;
  await till.clock.advance(DAY);
  expect(verdict(till)).toBe("EXPIRED revoked");
});

test("an emergency extension revives a machine for its term, and not after a revocation", async () => {
  const { activated, admin, network } = await world();
  const { till, id, key } = await activated();
  unplug(till);
  await till.clock.advance(8 * DAY);
  const extend = async () =>
    (await admin("POST", `/machines/${id}/extend`, { valid_for_seconds: 2 * 86_400 })).file;
  await till.ask("apply", { file: await extend() });
  await till.clock.advance(2 * DAY - MINUTE);
  expect(verdict(till)).toBe("OFFLINE_GRACE valid");
  await till.clock.advance(MINUTE);
  expect(verdict(till)).toBe("EXPIRED offline_too_long");

  const kept = await extend();
  await admin("POST", `/licenses/${key}/revoke`);
  till.transport = network;
  await till.ask("sync");
  await expect(till.ask("apply", { file: kept })).rejects.toMatchObject({ code: "STALE_ANSWER" });
});

test("a short answer does not cut a longer lease, and one that has run out is refused", async () => {
  const { activated, admin } = await world();
  const { till } = await activated();
  unplug(till);
  const dayLong = async () =>
    (
      await admin("POST", "/air-gap/answer", {
        request: await till.ask("request"),
        valid_for_seconds: 86_400,
      })
    ).file;
  await till.ask("apply", { file: await dayLong() });
  const late = await dayLong();
  await till.clock.sleep(2 * DAY);
  await expect(till.ask("apply", { file: late })).rejects.toMatchObject({ code: "STALE_ANSWER" });
  expect(till.check().licensed).toBe(true);
});

test.each([
  ["revives a machine that lost its state", false, "valid"],
  ["does not, if the licence was revoked since", true, "state_damaged"],
])("an extension %s", async (_, revoked, reason) => {
  const { activated, admin } = await world();
  const { till, id, key } = await activated();
  const { file } = await admin("POST", `/machines/${id}/extend`);
  if (revoked) await admin("POST", `/licenses/${key}/revoke`);
  await till.ask("sync");
  await till.stop();
  await till.disk.remove(`${DATA_DIR}/state.enc`);
  unplug(till);
  await till.start();
  await expect(till.ask("activate", { key })).rejects.toMatchObject({ code: "SERVER_UNREACHABLE" });
  await till.ask("apply", { file }).catch(() => undefined);
  expect(till.check().reason).toBe(reason);
});
