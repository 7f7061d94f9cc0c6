import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { seal, unseal } from "../../../src/platform/aead.ts";
import { DAY, HOUR, MINUTE } from "../../../src/platform/duration.ts";
import { publicKeyPem } from "../../../src/protocol/keys.ts";
import { KEEP_ALL, LOSE_ALL, LossyDisk } from "../../support/lossy-disk.ts";
import { DATA_DIR } from "../../support/machine.ts";
import { seededRandom } from "../../support/random.ts";
import { hasVectors, vectorJson, vectorPath } from "../../support/requirements.ts";
import { restart, unplug, verdict, world } from "./world.ts";

const STATE = `${DATA_DIR}/state.enc`;
const setAside = (till) => till.disk.paths().filter((path) => path.includes("aside"));
const stateKeyOf = (till) => till.agent.core.run(async ({ ledger }) => ledger.keys.stateKey);

describe.each([
  ["loses", LOSE_ALL],
  ["keeps", KEEP_ALL],
  ["tears", seededRandom(3)],
])("a power cut that %s what was not synced", (_, luck) => {
  /** Cuts the power at the first write of `act`, then on a new machine at the second, and so on to its end. */
  async function atEveryWrite(prepare, act, inspect) {
    const made = await world();
    let nth = 0;
    for (let cut = true; cut; nth++) {
      const scene = await prepare(made);
      const { till } = scene;
      till.disk.cutPowerAt(nth);
      await act(scene).catch(() => undefined);
      cut = till.disk.powerIsCut;
      till.cutPower(luck);
      till.clock.reboot();
      await inspect({ ...made, ...scene });
      expect(setAside(till)).toEqual([]);
    }
    expect(nth).toBeGreaterThan(5);
  }

  test("at any write of an activation costs no second seat", () =>
    atEveryWrite(
      async ({ issue, machine }) => ({ ...(await issue()), till: machine() }),
      ({ till, key }) => till.start({ key }),
      async ({ till, key }) => expect(verdict(await till.start({ key }))).toBe("OK valid"),
    ));

  test("at any write of a heartbeat leaves a machine that runs offline", () =>
    atEveryWrite(
      ({ activated }) => activated(),
      ({ till }) => till.ask("sync"),
      async ({ till }) => {
        unplug(till);
        expect(verdict(await till.start())).toBe("OFFLINE_GRACE valid");
      },
    ));

  test("at any write of a licence change leaves one licence or the other, with one seat", () =>
    atEveryWrite(
      async ({ activated, issue }) => ({ ...(await activated()), next: await issue() }),
      ({ till, next }) => till.ask("activate", { key: next.key }),
      async ({ till, key, next, network, seatsUsed }) => {
        unplug(till);
        expect((await till.start()).check().licensed).toBe(true);
        till.transport = network;
        const { license_key, mode } = await till.ask("sync");
        const seats = [await seatsUsed(license_key), (await seatsUsed(key)) + (await seatsUsed(next.key))];
        expect([mode, seats]).toEqual(["OK", [1, 1]]);
      },
    ));

  test("at any write of a decommissioning still ends with the seat free", () =>
    atEveryWrite(
      async ({ activated, admin }) => {
        const scene = await activated();
        await admin("POST", `/machines/${scene.id}/decommission`);
        return scene;
      },
      ({ till }) => till.ask("sync"),
      async ({ till, key, seatsUsed }) => {
        await till.start({ key });
        expect([verdict(till), await seatsUsed(key)]).toEqual(["EXPIRED decommissioned", 0]);
      },
    ));
});

test.each([
  ["a flipped bit", (bytes) => bytes.map((byte, at) => (at === 40 ? byte ^ 1 : byte))],
  ["an empty file", () => Buffer.alloc(0)],
])("%s is set aside whole, and the server gives back the seat and the spent budget", async (_, damage) => {
  const { activated, network, seatsUsed } = await world();
  const { till, key, id } = await activated({ offline_policy: "budget" });
  unplug(till);
  await till.clock.advance(DAY + HOUR);
  till.transport = network;
  const { grace_remaining_seconds } = await till.ask("sync");
  await till.stop();
  const damaged = damage(await till.disk.read(STATE));
  till.disk.put(STATE, damaged);
  unplug(till);
  await till.start();
  expect(verdict(till)).toBe("NEVER_OK state_damaged");
  expect(await till.disk.read(setAside(till)[0])).toEqual(Buffer.from(damaged));
  till.transport = network;
  await till.clock.advance(MINUTE);
  expect(till.status()).toMatchObject({ licensed: true, machine_id: id, grace_remaining_seconds });
  expect([grace_remaining_seconds, await seatsUsed(key)]).toEqual([6 * 86_400, 1]);
});

test("a machine that lost its keystore takes over its own seat", async () => {
  const { activated, seatsUsed } = await world();
  const { till, key, id } = await activated();
  await till.stop();
  await till.disk.remove(`${DATA_DIR}/keystore.enc`);
  await till.start();
  expect([verdict(till), setAside(till)]).toEqual(["NEVER_OK connecting", []]);
  await till.clock.advance(MINUTE);
  expect([till.status().machine_id, verdict(till), await seatsUsed(key)]).toEqual([id, "OK valid", 1]);
});

test("a keystore that unlocks late, or shows nothing once, costs no key and no state", async () => {
  const { till, id } = await (await world()).activated();
  unplug(till);
  await till.stop();
  till.keystoreFault = "KEYSTORE_LOCKED";
  await till.start();
  await till.clock.advance(30_000);
  expect(till.status()).toMatchObject({ reason: "keystore_locked", machine_id: id });
  till.keystoreFault = undefined;
  await till.clock.advance(10_000);
  expect(till.check().licensed).toBe(true);

  await till.stop();
  const keys = await till.disk.read(`${DATA_DIR}/keystore.enc`);
  await till.disk.remove(`${DATA_DIR}/keystore.enc`);
  await till.start();
  till.disk.put(`${DATA_DIR}/keystore.enc`, keys);
  await till.clock.advance(10_000);
  expect([till.check().licensed, setAside(till)]).toEqual([true, []]);
});

test("a wrong host id touches nothing until a person activates", async () => {
  const { till, key, id } = await (await world()).activated();
  till.parts.id = "another";
  await restart(till, { key });
  await till.clock.advance(MINUTE);
  expect([till.check().reason, setAside(till)]).toEqual(["keystore_corrupt", []]);
  expect(await till.ask("activate", { key })).toMatchObject({ licensed: true, machine_id: id });
  expect(setAside(till).join()).toMatch(/keystore\.enc.*state\.enc/);
});

test.each(["ENOSPC", "EROFS"])(
  "on %s a running agent carries on, and a starting one needs a reply",
  async (fault) => {
    const { activated, network } = await world();
    const { till } = await activated();
    till.disk.fault = fault;
    await till.clock.advance(8 * DAY);
    expect(till.status()).toMatchObject({ mode: "OK" });
    expect(till.status().alerts).toContainEqual(expect.objectContaining({ name: "state_unwritable" }));
    till.disk.fault = undefined;
    await till.clock.advance(HOUR);
    till.disk.fault = fault;
    unplug(till);
    await restart(till);
    expect(till.check().reason).toBe("state_unwritable");
    till.transport = network;
    await till.clock.advance(MINUTE);
    expect(verdict(till)).toBe("OK valid");
  },
);

test("a licence is not changed on a disk that could not remember it", async () => {
  const { activated, issue, issueBoundTo, seatsUsed } = await world();
  const { till, key } = await activated();
  till.disk.fault = "ENOSPC";
  for (const { file } of [await issue(), await issueBoundTo(till)]) {
    await expect(till.ask("activate", { license: file })).rejects.toMatchObject({ code: "DISK_FULL" });
  }
  expect([verdict(till), await seatsUsed(key)]).toEqual(["OK valid", 1]);
});

test("secrets that a locked keystore kept from a decommissioning are deleted at the next start", async () => {
  const { activated, admin } = await world();
  const { till, id } = await activated();
  await admin("POST", `/machines/${id}/decommission`);
  till.keystoreFault = "KEYSTORE_LOCKED";
  await till.ask("sync");
  till.kill();
  till.keystoreFault = undefined;
  await till.start();
  expect([await till.ask("secret.list"), till.status().content]).toEqual([[], { packages: [] }]);
});

test("fields that a later release wrote are kept, and a leftover temporary file is not", async () => {
  const { till } = await (await world()).activated();
  const stateKey = await stateKeyOf(till);
  const stored = async () => JSON.parse(String(unseal(stateKey, await till.disk.read(STATE))));
  await till.stop();
  till.disk.put(STATE, seal(stateKey, Buffer.from(JSON.stringify({ ...(await stored()), later: [1] }))));
  till.disk.put(`${STATE}.tmp`, "half");
  await till.start();
  expect([(await stored()).later, await till.disk.read(`${STATE}.tmp`)]).toEqual([[1], undefined]);
});

test("no file holds the licence key in the clear, and no log line does", async () => {
  const { till, key } = await (await world()).activated();
  const files = await Promise.all(till.disk.paths().map((path) => till.disk.read(path)));
  expect(`${files.join()}${JSON.stringify(till.logs)}`).not.toContain(key);
});

test("one agent holds a directory, and another vendor's is refused it", async () => {
  const { activated, machine } = await world();
  const { till } = await activated();
  await expect(machine({ disk: till.disk }).start()).rejects.toMatchObject({ code: "AGENT_RUNNING" });
  await till.stop();
  const image = till.disk.copy();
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
    const till = machine({ disk, appName: app_name, parts: { id: host_id } });
    unplug(till);
    await till.start({ license: file });
    expect(till.status()).toMatchObject({ ...state, licensed: true });
    expect(await till.agent.core.run(async ({ ledger }) => publicKeyPem(ledger.keys.machineKey))).toBe(
      machine_public_key_pem,
    );
    till.transport = network;
    await till.ask("sync");
    const saved = JSON.parse(String(unseal(Buffer.from(state_key_hex, "hex"), await till.disk.read(STATE))));
    expect(saved).toMatchObject({ ...state, last_heartbeat_success: till.clock.now() / 1000 });
  },
);
