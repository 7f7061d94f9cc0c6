import { expect, test } from "vitest";
import { DAY, HOUR, MINUTE } from "../../../src/platform/duration.ts";
import { fingerprintOf } from "../../../src/protocol/fingerprint.ts";
import { DATA_DIR, UNREACHABLE } from "../../support/machine.ts";
import { reboot, restart, unplug, verdict, world } from "./world.ts";

test("a licence file activates, and grants its packages and features", async () => {
  const { device } = await (await world()).activated({ features: { users: 25 }, expiry_date: "2027-01-31" });
  expect(device.check()).toMatchObject({
    licensed: true,
    mode: "OK",
    features: { users: 25 },
    expiry_date: "2027-01-31",
    valid_until: (device.clock.now() + 7 * DAY) / 1000,
  });
  expect(device.check("other")).toMatchObject({
    licensed: false,
    mode: "OK",
    reason: "not_entitled",
    features: {},
  });
});

test("a key activates regardless of how it is formatted", async () => {
  const { issue, machine } = await world();
  const { key } = await issue();
  const device = await machine().start();
  expect(verdict(device)).toBe("NEVER_OK not_activated");
  expect(await device.ask("activate", { key: key.toLowerCase().replaceAll("-", " ") })).toMatchObject({
    licensed: true,
    license_key: key,
    customer: "Acme",
  });
});

test("a machine that finds no seat says so, and takes one when it is given back", async () => {
  const { activated, machine } = await world();
  const { device, key } = await activated();
  const second = await machine().start({ key });
  expect(verdict(second)).toBe("NEVER_OK no_seats");
  await device.ask("deactivate");
  await second.clock.advance(15 * MINUTE);
  expect([verdict(device), verdict(second)]).toEqual(["NEVER_OK not_activated", "OK valid"]);
});

test("a container that restarts 50 times on one volume holds one seat", async () => {
  const { activated, seatsUsed } = await world();
  const { device, key, file } = await activated({ max_machines: 5 });
  for (let run = 0; run < 50; run++) {
    device.kill();
    device.parts.name = `container-${run}`;
    await device.start({ license: file });
  }
  expect([verdict(device), await seatsUsed(key)]).toEqual(["OK valid", 1]);
});

test("ten machines from one image, with one host id, hold ten seats", async () => {
  const { issue, machine, seatsUsed } = await world();
  const { key } = await issue({ max_machines: 10 });
  for (let n = 0; n < 10; n++) await machine({ parts: { id: "same", board: "", disk: "" } }).start({ key });
  expect(await seatsUsed(key)).toBe(10);
});

test("a machine that was off for a month resumes", async () => {
  const { device } = await (await world()).activated();
  await reboot(device, 30 * DAY);
  expect(verdict(device)).toBe("OK valid");
});

test("a second licence replaces the first, frees its seat, and stays after a restart that names the first", async () => {
  const { activated, issue, seatsUsed } = await world();
  const { device, key, file } = await activated();
  const next = await issue({ packages: ["max"] });
  await device.ask("activate", { license: next.file });
  await restart(device, { license: file });
  expect([verdict(device), verdict(device, "max")]).toEqual(["OK not_entitled", "OK valid"]);
  expect([await seatsUsed(key), await seatsUsed(next.key)]).toEqual([0, 1]);
});

test("a refused licence leaves the current licence in place", async () => {
  const { activated, issue, admin } = await world();
  const { device, key } = await activated();
  const [full, revoked, expired] = [
    await activated(),
    await issue(),
    await issue({ expiry_date: "2026-01-01" }),
  ];
  await admin("POST", `/licenses/${revoked.key}/revoke`);
  const foreign = await (await world()).issue();
  const before = device.status();
  for (const [provided, code] of [
    [{ key: full.key }, "NO_SEATS"],
    [{ key: revoked.key }, "LICENSE_REVOKED"],
    [{ license: expired.file }, "LICENSE_EXPIRED"],
    [{ key: foreign.key }, "UNKNOWN_LICENSE"],
    [{ license: foreign.file }, "BAD_SIGNATURE"],
    [{ license: foreign.file.slice(0, 200) }, "NOT_A_LICENSE"],
    [{ key: "what key?" }, "INVALID_LICENSE_KEY"],
  ]) {
    await expect(device.ask("activate", provided)).rejects.toMatchObject({ code });
  }
  expect(device.status()).toEqual(before);
  expect(await device.ask("sync")).toMatchObject({ licensed: true, license_key: key });
});

test("a change of licence whose reply is lost is finished unattended, with no gap", async () => {
  const { activated, issue, network } = await world();
  const { device } = await activated();
  const next = await issue();
  device.transport = async (request) => {
    const response = await network(request);
    return request.url.includes("activate") ? UNREACHABLE(request) : response;
  };
  await expect(device.ask("activate", { key: next.key })).rejects.toMatchObject({
    code: "SERVER_UNREACHABLE",
  });
  await restart(device);
  expect(verdict(device)).toBe("OFFLINE_GRACE valid");
  device.transport = network;
  await device.clock.advance(MINUTE);
  expect(device.status()).toMatchObject({ mode: "OK", license_key: next.key, alerts: [] });
});

test("an expired file of a renewed licence activates", async () => {
  const { issue, admin, machine } = await world();
  const { key, file } = await issue({ expiry_date: "2026-01-01" });
  const device = machine();
  unplug(device);
  await device.start({ license: file });
  expect(verdict(device)).toBe("NEVER_OK license_expired");
  await admin("POST", `/licenses/${key}/renew`, { expiry_date: "2027-01-01" });
  expect(verdict(await machine().start({ license: file }))).toBe("OK valid");
});

test("suspension, resumption, renewal and revocation each arrive with a heartbeat, and persist across an offline reboot", async () => {
  const { activated, admin, network } = await world();
  const { device, key } = await activated();
  for (const [verb, body, expected] of [
    ["suspend", {}, "suspended"],
    ["resume", {}, "valid"],
    ["renew", { expiry_date: "2026-05-01" }, "license_expired"],
    ["renew", { expiry_date: "2030-01-01" }, "valid"],
    ["revoke", {}, "revoked"],
  ]) {
    await admin("POST", `/licenses/${key}/${verb}`, body);
    device.transport = network;
    await device.clock.advance(6 * HOUR);
    expect(device.check().reason).toBe(expected);
    unplug(device);
    await reboot(device);
    expect(device.check().reason).toBe(expected);
  }
});

test("a released machine stays unlicensed, even without its state, until a person activates it", async () => {
  const { activated, admin } = await world();
  const { device, key, id } = await activated();
  await admin("POST", `/machines/${id}/release`);
  await restart(device, { key });
  expect(verdict(device)).toBe("EXPIRED released");
  await device.stop();
  await device.disk.remove(`${DATA_DIR}/state.enc`);
  await device.start({ key });
  expect(device.check().reason).toBe("released");
  expect(await device.ask("activate", { key })).toMatchObject({ licensed: true, machine_id: id });
});

test("decommissioning is acknowledged, deletes the state, and is undone only by a person", async () => {
  const { activated, admin, seatsUsed } = await world();
  const { device, key, id } = await activated();
  await admin("POST", `/machines/${id}/decommission`);
  await device.ask("sync");
  expect([(await admin("GET", `/machines/${id}`)).status, await seatsUsed(key)]).toEqual([
    "DECOMMISSIONED",
    0,
  ]);
  await restart(device, { key });
  expect(verdict(device)).toBe("EXPIRED decommissioned");
  expect(device.disk.paths()).not.toContain(`${DATA_DIR}/state.enc`);
  expect(await device.ask("secret.list")).toEqual([]);
  await device.ask("activate", { key });
  await restart(device);
  expect(verdict(device)).toBe("OK valid");
});

test("a deactivation that does not reach the server changes nothing", async () => {
  const { device } = await (await world()).activated();
  unplug(device);
  await expect(device.ask("deactivate")).rejects.toMatchObject({ code: "SERVER_UNREACHABLE" });
  expect(device.check().licensed).toBe(true);
});

test("a new machine takes over a lost machine's seat, as often in a year as the licence allows", async () => {
  const { activated, machine } = await world();
  const { device, key, id } = await activated({ transfers_per_year: 1 });
  const { machine_id } = await (await machine().start()).ask("activate", { key, replace: id });
  await expect((await machine().start()).ask("activate", { key, replace: machine_id })).rejects.toMatchObject(
    {
      code: "TRANSFER_LIMIT",
    },
  );
  expect((await device.ask("sync")).reason).toBe("released");
});

test("an image taken after activation is refused as a copy, and can take a seat of its own", async () => {
  const { activated, machine, seatsUsed } = await world();
  const { device, key, id } = await activated({ on_copy: "refuse", max_machines: 2 });
  const copy = machine({ disk: device.disk.copy(), parts: { id: device.parts.id } });
  await device.ask("sync");
  await copy.start();
  for (const each of [device, copy, device, copy]) await each.ask("sync");
  expect([verdict(device), verdict(copy)]).toEqual(["OK valid", "EXPIRED copied"]);
  expect((await copy.ask("activate", { key })).machine_id).not.toBe(id);
  expect([verdict(copy), await seatsUsed(key)]).toEqual(["OK valid", 2]);
});

test("a hardware-bound licence needs no network, and survives one replaced part but not two", async () => {
  const { machine, issueBoundTo } = await world();
  const device = machine({ transport: UNREACHABLE });
  const { file } = await issueBoundTo(device);
  await device.start({ license: file });
  await device.clock.advance(30 * DAY);
  expect(device.check()).toMatchObject({ licensed: true, mode: "OK", valid_until: 0 });
  device.parts.disk = "another disk";
  await restart(device);
  expect(verdict(device)).toBe("OK valid");
  device.parts.board = "another board";
  await restart(device);
  expect(device.check().reason).toBe("wrong_machine");
  await expect((await machine().start()).ask("activate", { license: file })).rejects.toMatchObject({
    code: "WRONG_MACHINE",
  });
});

test("a hardware-bound licence survives a new host id, although the keystore does not", async () => {
  const { machine, issueBoundTo } = await world();
  const device = machine({ transport: UNREACHABLE });
  const { file } = await issueBoundTo(device);
  await device.start({ license: file });
  device.parts.id = "reinstalled";
  await restart(device, { license: file });
  expect(verdict(device)).toBe("OK valid");
});

test("a package expires on its own date, with a month's warning", async () => {
  const { activated, admin } = await world();
  const { device, key } = await activated();
  await admin("PATCH", `/licenses/${key}`, { add_packages: ["maps"], expiry_date: "2026-06-03" });
  const { alerts } = await device.ask("sync");
  expect(alerts).toMatchObject([
    { name: "license_expiring", message: expect.stringContaining("2026-06-03") },
  ]);
  unplug(device);
  await device.clock.advance(Date.parse("2026-06-04") - device.clock.now() - 1);
  expect(device.check("maps").licensed).toBe(true);
  await device.clock.advance(1);
  expect([verdict(device, "maps"), verdict(device)]).toEqual([
    "EXPIRED license_expired",
    "OFFLINE_GRACE valid",
  ]);
});

test("a pending activation with a mistyped key is dropped when refused, and does not hide a release of the seat", async () => {
  const { activated, admin, network } = await world();
  const { device, id } = await activated();
  unplug(device);
  await expect(device.ask("activate", { key: "mistyped" })).rejects.toMatchObject({
    code: "SERVER_UNREACHABLE",
  });
  device.transport = network;
  await admin("POST", `/machines/${id}/release`);
  await device.clock.advance(MINUTE);
  expect(device.status()).toMatchObject({ reason: "released", alerts: [] });
});

test("a corrected hardware-bound file wins over the old one, at a start or by hand", async () => {
  const { machine, issueBoundTo, admin } = await world();
  const device = machine();
  const { key, file: old } = await issueBoundTo(machine());
  const corrected = async () => {
    const { id, board, disk } = device.parts;
    await admin("PATCH", `/licenses/${key}`, {
      hardware_fingerprint: fingerprintOf({ machine: id, board, disk }),
    });
    return (await admin("GET", `/licenses/${key}/file`)).file;
  };
  expect(verdict(await device.start({ license: old }))).toBe("NEVER_OK wrong_machine");
  await restart(device, { license: await corrected() });
  expect(verdict(device)).toBe("OK valid");
  Object.assign(device.parts, { board: "new board", disk: "new disk" });
  await device.ask("activate", { license: await corrected() });
  await restart(device, { license: old });
  expect(verdict(device)).toBe("OK valid");
});
