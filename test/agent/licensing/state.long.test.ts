import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { seal, unseal } from "../../../src/platform/aead.ts";
import { DAY, HOUR, MINUTE } from "../../../src/platform/duration.ts";
import { publicKeyPem } from "../../../src/protocol/keys.ts";
import { LossyDisk } from "../../support/lossy-disk.ts";
import { DATA_DIR } from "../../support/machine.ts";
import { hasVectors, vectorJson, vectorPath } from "../../support/requirements.ts";
import { restart, unplug, verdict, world } from "./world.ts";

const STATE = `${DATA_DIR}/state.enc`;
const setAside = (device) => device.disk.paths().filter((path) => path.includes("aside"));
const stateKeyOf = (device) => device.agent.core.run(async ({ agentState }) => agentState.keys.stateKey);

test.each([
  ["a flipped bit", (bytes) => bytes.map((byte, at) => (at === 40 ? byte ^ 1 : byte))],
  ["an empty file", () => Buffer.alloc(0)],
])("%s is set aside whole, and the server gives back the seat and the spent budget", async (_, damage) => {
  const { activated, network, seatsUsed } = await world();
  const { device, key, id } = await activated({ offline_policy: "budget" });
  unplug(device);
  await device.clock.advance(DAY + HOUR);
  device.transport = network;
  const { grace_remaining_seconds } = await device.ask("sync");
  await device.stop();
  const damaged = damage(await device.disk.read(STATE));
  device.disk.put(STATE, damaged);
  unplug(device);
  await device.start();
  expect(verdict(device)).toBe("NEVER_OK state_damaged");
  expect(await device.disk.read(setAside(device)[0])).toEqual(Buffer.from(damaged));
  device.transport = network;
  await device.clock.advance(MINUTE);
  expect(device.status()).toMatchObject({ licensed: true, machine_id: id, grace_remaining_seconds });
  expect([grace_remaining_seconds, await seatsUsed(key)]).toEqual([6 * 86_400, 1]);
});

test("a machine that lost its keystore takes over its own seat", async () => {
  const { activated, seatsUsed } = await world();
  const { device, key, id } = await activated();
  await device.stop();
  await device.disk.remove(`${DATA_DIR}/keystore.enc`);
  await device.start();
  expect([verdict(device), setAside(device)]).toEqual(["NEVER_OK connecting", []]);
  await device.clock.advance(MINUTE);
  expect([device.status().machine_id, verdict(device), await seatsUsed(key)]).toEqual([id, "OK valid", 1]);
});

test("a keystore that unlocks late, or returns nothing once, loses no key and no state", async () => {
  const { device, id } = await (await world()).activated();
  unplug(device);
  await device.stop();
  device.keystoreFault = "KEYSTORE_LOCKED";
  await device.start();
  await device.clock.advance(30_000);
  expect(device.status()).toMatchObject({ reason: "keystore_locked", machine_id: id });
  device.keystoreFault = undefined;
  await device.clock.advance(10_000);
  expect(device.check().licensed).toBe(true);

  await device.stop();
  const keys = await device.disk.read(`${DATA_DIR}/keystore.enc`);
  await device.disk.remove(`${DATA_DIR}/keystore.enc`);
  await device.start();
  device.disk.put(`${DATA_DIR}/keystore.enc`, keys);
  await device.clock.advance(10_000);
  expect([device.check().licensed, setAside(device)]).toEqual([true, []]);
});

test("a wrong host id changes no file until a person activates", async () => {
  const { device, key, id } = await (await world()).activated();
  device.parts.id = "another";
  await restart(device, { key });
  await device.clock.advance(MINUTE);
  expect([device.check().reason, setAside(device)]).toEqual(["keystore_corrupt", []]);
  expect(await device.ask("activate", { key })).toMatchObject({ licensed: true, machine_id: id });
  expect(setAside(device).join()).toMatch(/keystore\.enc.*state\.enc/);
});

test.each(["ENOSPC", "EROFS"])(
  "on %s a running agent carries on, and a starting one needs a reply",
  async (fault) => {
    const { activated, network } = await world();
    const { device } = await activated();
    device.disk.fault = fault;
    await device.clock.advance(8 * DAY);
    expect(device.status()).toMatchObject({ mode: "OK" });
    expect(device.status().alerts).toContainEqual(expect.objectContaining({ name: "state_unwritable" }));
    device.disk.fault = undefined;
    await device.clock.advance(HOUR);
    device.disk.fault = fault;
    unplug(device);
    await restart(device);
    expect(device.check().reason).toBe("state_unwritable");
    device.transport = network;
    await device.clock.advance(MINUTE);
    expect(verdict(device)).toBe("OK valid");
  },
);

test("a licence is not changed if the change cannot be saved", async () => {
  const { activated, issue, issueBoundTo, seatsUsed } = await world();
  const { device, key } = await activated();
  device.disk.fault = "ENOSPC";
  for (const { file } of [await issue(), await issueBoundTo(device)]) {
    await expect(device.ask("activate", { license: file })).rejects.toMatchObject({ code: "DISK_FULL" });
  }
  expect([verdict(device), await seatsUsed(key)]).toEqual(["OK valid", 1]);
});

test("if the keystore is locked during a decommissioning, the secrets are deleted at the next start", async () => {
  const { activated, admin } = await world();
  const { device, id } = await activated();
  await admin("POST", `/machines/${id}/decommission`);
  device.keystoreFault = "KEYSTORE_LOCKED";
  await device.ask("sync");
  device.kill();
  device.keystoreFault = undefined;
  await device.start();
  expect([await device.ask("secret.list"), device.status().content]).toEqual([[], { packages: [] }]);
});

test("fields that a later release wrote are kept, and a leftover temporary file is not", async () => {
  const { device } = await (await world()).activated();
  const stateKey = await stateKeyOf(device);
  const stored = async () => JSON.parse(String(unseal(stateKey, await device.disk.read(STATE))));
  await device.stop();
  device.disk.put(STATE, seal(stateKey, Buffer.from(JSON.stringify({ ...(await stored()), later: [1] }))));
  device.disk.put(`${STATE}.tmp`, "half");
  await device.start();
  expect([(await stored()).later, await device.disk.read(`${STATE}.tmp`)]).toEqual([[1], undefined]);
});

test("no file holds the licence key in the clear, and no log line does", async () => {
  const { device, key } = await (await world()).activated();
  const files = await Promise.all(device.disk.paths().map((path) => device.disk.read(path)));
  expect(`${files.join()}${JSON.stringify(device.logs)}`).not.toContain(key);
});

test("a data directory is refused to a second agent, and to another vendor's agent", async () => {
  const { activated, machine } = await world();
  const { device } = await activated();
  await expect(machine({ disk: device.disk }).start()).rejects.toMatchObject({ code: "AGENT_RUNNING" });
  await device.stop();
  const image = device.disk.copy();
  await expect((await world()).machine({ disk: image }).start()).rejects.toMatchObject({
    code: "WRONG_VENDOR",
  });
  expect(image.writes).toBe(0);
});

test.runIf(hasVectors())(
  "a Sentinel client's directory is adopted with its identity and budget",
  async () => {
    const { app_name, host_id, state, machine_public_key_pem, state_key_hex } = vectorJson(
      "state",
      "expected.json",
    );
    const { issue, machine, network } = await world();
    const { file } = await issue({ license_key: state.license_key, offline_policy: "budget" });
    const disk = new LossyDisk();
    for (const name of ["state.enc", "keystore.enc"]) {
      disk.put(`${DATA_DIR}/${name}`, readFileSync(vectorPath("state", app_name, name)));
    }
    const device = machine({ disk, appName: app_name, parts: { id: host_id } });
    unplug(device);
    await device.start({ license: file });
    expect(device.status()).toMatchObject({ ...state, licensed: true });
    expect(
      await device.agent.core.run(async ({ agentState }) => publicKeyPem(agentState.keys.machineKey)),
    ).toBe(machine_public_key_pem);
    device.transport = network;
    await device.ask("sync");
    const saved = JSON.parse(
      String(unseal(Buffer.from(state_key_hex, "hex"), await device.disk.read(STATE))),
    );
    expect(saved).toMatchObject({ ...state, last_heartbeat_success: device.clock.now() / 1000 });
  },
);
