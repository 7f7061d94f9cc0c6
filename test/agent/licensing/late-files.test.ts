import { expect, test } from "vitest";
import { DAY, HOUR } from "../../../src/platform/duration.ts";
import { retireSigningKeys, rotateSigningKey } from "../../../src/server/api/admin/root-key.ts";
import { rootKeyPath } from "../../../src/server/app/directory.ts";
import { LossyDisk } from "../../support/lossy-disk.ts";
import { DATA_DIR, type Machine, UNREACHABLE } from "../../support/machine.ts";
import { unplug, verdict, world } from "./world.ts";

const DAYS = 86_400;

async function site(terms = {}) {
  const made = await world();
  const { key } = await made.issue({
    heartbeat_interval_seconds: 2 * DAYS,
    grace_seconds: 3 * DAYS,
    ...terms,
  });
  const device = await made.machine({ transport: UNREACHABLE, checkpointInterval: 30 * DAY }).start();
  const later = () => device.clock.sleep(HOUR);
  async function fileFrom(path: string, body: object): Promise<string> {
    await later();
    const { file } = await made.admin("POST", path, body);
    await later();
    return file;
  }
  const answer = (request: string, days = 100) =>
    fileFrom("/air-gap/answer", { request, valid_for_seconds: days * DAYS });
  const request = (args = {}) => device.ask<string>("request", args);
  const apply = (file: string) => device.ask("apply", { file });
  return {
    ...made,
    key,
    device,
    answer,
    request,
    apply,
    activateByFile: async (days = 100) => apply(await answer(await request({ key }), days)),
    extension: () =>
      fileFrom(`/machines/${device.status().machine_id}/extend`, { valid_for_seconds: 60 * DAYS }),
    async online(op: string, args = {}) {
      device.transport = made.network;
      await device.ask(op, args).finally(() => unplug(device));
    },
    async reinstall() {
      await device.stop();
      device.disk = new LossyDisk();
      await later();
      await device.start();
    },
  };
}

const daysLeft = (device: Machine) =>
  Math.round((device.check().valid_until * 1000 - device.clock.trueTime) / DAY);

test("an answer applies although the machine has activated over the network meanwhile", async () => {
  const { key, device, request, answer, apply, online } = await site();
  const file = await answer(await request({ key }));
  await online("activate", { key });
  await apply(file);
  expect(daysLeft(device)).toBe(100);
});

test("an answer applies although the machine has changed to the licence's new key meanwhile", async () => {
  const { key, device, admin, activateByFile, request, answer, apply, online } = await site();
  await activateByFile(1);
  const file = await answer(await request());
  await online("activate", { key: (await admin("POST", `/licenses/${key}/regenerate`)).license_key });
  await apply(file);
  expect(daysLeft(device)).toBe(100);
});

test("an older answer does not undo a revocation that was heard before the activation", async () => {
  const { key, device, admin, request, answer, apply, online } = await site();
  const file = await answer(await request({ key }));
  await admin("POST", `/licenses/${key}/revoke`);
  await expect(online("activate", { key })).rejects.toMatchObject({ code: "LICENSE_REVOKED" });
  await expect(apply(file)).rejects.toMatchObject({ code: "STALE_ANSWER" });
  expect(verdict(device)).toBe("EXPIRED revoked");
});

test("an older extension does not undo a revocation that was heard after the state was lost", async () => {
  const { key, device, admin, activateByFile, extension, apply, online } = await site();
  await activateByFile();
  const file = await extension();
  await admin("POST", `/licenses/${key}/revoke`);
  await device.stop();
  device.disk.put(`${DATA_DIR}/state.enc`, "damaged");
  await device.start();
  await expect(online("sync")).rejects.toMatchObject({ code: "LICENSE_REVOKED" });
  await expect(apply(file)).rejects.toMatchObject({ code: "STALE_ANSWER" });
  expect(device.check().licensed).toBe(false);
});

test("an extension for a seat that was given back does not lengthen the next seat", async () => {
  const { device, activateByFile, extension, request, answer, apply } = await site();
  await activateByFile();
  const file = await extension();
  await apply(file);
  await answer(await request({ deactivate: true }));
  await activateByFile(1);
  await expect(apply(file)).rejects.toMatchObject({ code: "STALE_ANSWER" });
  expect(daysLeft(device)).toBe(1);
});

test.each(["was never answered", "renews its lease"])(
  "a late request from an earlier installation that %s leaves the seat where it is",
  async (kind) => {
    const { key, device, admin, activateByFile, request, answer, apply, reinstall } = await site();
    if (kind === "renews its lease") {
      const first = await request({ key });
      await device.clock.sleep(10 * DAY);
      await apply(await answer(first));
    }
    const late = await request(kind === "renews its lease" ? {} : { key });
    await reinstall();
    await activateByFile();
    await expect(answer(late)).rejects.toMatchObject({ code: "STALE_REQUEST" });
    expect((await admin("GET", `/machines/${device.status().machine_id}`)).status).toBe("ACTIVE");
  },
);

test("a late request with a clock that was ahead stops nothing, and the seat comes back", async () => {
  const { key, device, admin, activateByFile, request, answer, apply, reinstall } = await site();
  const today = new Date(device.clock.now()).toISOString();
  await device.clock.set("2027-01-01");
  const late = await request({ key });
  await device.clock.set(today);
  await reinstall();
  await activateByFile();
  await answer(late);
  expect(device.check().licensed).toBe(true);
  await apply(await answer(await request()));
  expect(device.check().licensed).toBe(true);
  expect((await admin("GET", "/machines", { status: "ACTIVE" })).items).toMatchObject([
    { machine_id: device.status().machine_id },
  ]);
});

test("a reinstalled hardware-bound machine can still be renewed by request", async () => {
  const { device, admin, issueBoundTo, request, answer, apply, reinstall } = await site();
  const { key, file } = await issueBoundTo(device, { expiry_date: "2026-12-31" });
  await device.ask("activate", { license: file });
  await apply(await answer(await request()));
  await reinstall();
  await device.ask("activate", { license: file });
  await admin("POST", `/licenses/${key}/renew`, { expiry_date: "2027-12-31" });
  await apply(await answer(await request()));
  expect(device.check().expiry_date).toBe("2027-12-31");
});

test("a command does not put off the heartbeat, which would spend the offline budget", async () => {
  const { device } = await (await world()).activated({ offline_policy: "budget", grace_seconds: 6 * 3600 });
  await device.clock.advance(5 * HOUR);
  await device.ask("request");
  await device.clock.advance(2 * HOUR);
  expect(device.status()).toMatchObject({ licensed: true, grace_remaining_seconds: 6 * 3600 });
});

test("the licence given at the start is still tried after a user's attempt with it has failed", async () => {
  const { key, device, admin, network, online } = await site();
  await admin("POST", `/licenses/${key}/suspend`);
  await device.stop();
  await device.start({ key });
  await expect(device.ask("activate", { key })).rejects.toMatchObject({ code: "SERVER_UNREACHABLE" });
  await expect(online("sync")).rejects.toMatchObject({ code: "LICENSE_SUSPENDED" });
  await admin("POST", `/licenses/${key}/resume`);
  device.transport = network;
  await device.clock.advance(HOUR);
  expect(verdict(device)).toBe("OK valid");
});

test("a refused activation with the licence's new key raises no copy alarm", async () => {
  const { activated, admin } = await world();
  const { key, id, device } = await activated();
  const { license_key } = await admin("POST", `/licenses/${key}/regenerate`);
  await admin("POST", `/licenses/${key}/suspend`);
  await expect(device.ask("activate", { key: license_key })).rejects.toMatchObject({
    code: "LICENSE_SUSPENDED",
  });
  await device.ask("sync");
  expect((await admin("GET", `/machines/${id}`)).copied).toBe(false);
});

test("a restored server that retires the key of a hardware-bound file also replaces that file", async () => {
  const { device, server, admin, issueBoundTo, request, answer, apply } = await site();
  const { key } = await issueBoundTo(device);
  const { updated_at } = await server.context.db
    .selectFrom("licenses")
    .select("updated_at")
    .executeTakeFirstOrThrow();
  await device.clock.sleep(DAY);
  await admin("PATCH", `/licenses/${key}`, { features: { users: 9 } });
  await device.ask("activate", { license: (await admin("GET", `/licenses/${key}/file`)).file });
  await server.context.db.updateTable("licenses").set({ updated_at }).execute();
  await rotateSigningKey(server.admin, rootKeyPath(server.dataDir));
  await retireSigningKeys(server.admin, rootKeyPath(server.dataDir));
  await apply(await answer(await request()));
  expect(verdict(device)).toBe("OK valid");
});
