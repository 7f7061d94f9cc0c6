import { expect, test } from "vitest";
import { verifyAudit } from "../../src/agent/audit/reader.ts";
import { readEntry } from "../../src/agent/secrets/format.ts";
import { DAY, HOUR, MINUTE } from "../../src/platform/duration.ts";
import { DATA_DIR } from "../support/machine.ts";
import { type SecretsFixture, startFixture } from "./fixture.ts";

const backupsOf = ({ machine }: SecretsFixture) =>
  machine.disk.paths().filter((path) => path.includes("secret-backups"));

test("a power cut at any write of a rotation loses no secret and skips no version", async () => {
  const fixture = await startFixture();
  const { machine, mint, reasonFor, list } = fixture;
  for (let nth = 0, wasCut = true; wasCut; nth++) {
    const token = await mint();
    await machine.ask("audit.flush");
    machine.disk.cutPowerAt(nth);
    await machine.ask("secret.rotate").catch(() => undefined);
    wasCut = machine.disk.powerIsCut;
    fixture.cutPower(MINUTE);
    await machine.start();
    const secrets = await list();
    expect(secrets.map(({ version }) => version)).toEqual(secrets.map((_, index) => index + 1));
    expect(secrets.at(-1)?.version).toBeLessThanOrEqual(token.secret_version + 1);
    expect([reasonFor(token), reasonFor(await mint()), fixture.alerts()]).toEqual(["valid", "valid", []]);
  }
  await machine.stop();
  await verifyAudit(machine.disk, DATA_DIR, await fixture.keystore());
});

test.each(["corrupt", "gone"])(
  "secrets that are %s come back from a backup and the server",
  async (damage) => {
    const fixture = await startFixture();
    const { machine, states, alerts, reasonFor, network } = fixture;
    await machine.ask("secret.rotate");
    const token = await fixture.mint();
    await machine.ask("secret.rotate");
    network("down");
    await machine.ask("secret.invalidate", { version: 1 });
    await machine.stop();
    const keystore = await fixture.keystore();
    await (damage === "gone" ? keystore.delete("secrets") : keystore.set("secrets", Buffer.from("{rubbish")));
    await machine.start();
    expect([await states(), reasonFor(token)]).toEqual(["1:invalidated 2:absent 3:absent", "secret_absent"]);
    await fixture.clock.advance(2 * HOUR);
    expect(alerts()).toEqual(expect.arrayContaining(["secret_corrupted", "secret_absent"]));
    expect(machine.check().licensed).toBe(true);
    network("up");
    await fixture.sync();
    expect([await states(), reasonFor(token), alerts()]).toEqual([
      "1:invalidated 2:grace 3:active",
      "valid",
      [],
    ]);
    expect((await fixture.list())[2].rotation_source).toBe("RECOVERY");
    expect(await fixture.audit("secret_corrupted")).toContainEqual(
      expect.objectContaining({ secret_version: 3, previous_state: "ACTIF", new_state: "ABSENT" }),
    );
    expect(machine.disk.paths().some((path) => path.includes(".aside-"))).toBe(damage === "corrupt");
    await machine.stop();
    await machine.start();
    expect([reasonFor(token), alerts()]).toEqual(["valid", []]);
  },
);

test("if the newest backup is damaged, the previous one is used", async () => {
  const fixture = await startFixture();
  await fixture.machine.ask("secret.rotate");
  await fixture.machine.stop();
  await (await fixture.keystore()).delete("secrets");
  fixture.machine.disk.put(backupsOf(fixture).at(-1) ?? "", "rubbish");
  fixture.network("down");
  await fixture.machine.start();
  expect(await fixture.states()).toBe("1:absent");
});

test("a keystore that returns nothing once is not treated as empty", async () => {
  const keystore = await (await startFixture()).keystore();
  let calls = 0;
  const flaky = Object.assign(Object.create(keystore), {
    get: async (name: string) => (calls++ === 0 ? undefined : keystore.get(name)),
  });
  expect(await readEntry(flaky)).toMatchObject([{ version: 1, state: "active" }]);
});

test("a keystore that is locked at start refuses tokens until it opens, and loses nothing", async () => {
  const { machine, mint, reasonFor, clock, states, alerts, list } = await startFixture();
  const token = await mint();
  await machine.stop();
  machine.keystoreFault = "KEYSTORE_LOCKED";
  await machine.start();
  await clock.advance(30_000);
  expect(reasonFor(token)).toBe("keystore_locked");
  await expect(list()).rejects.toMatchObject({ code: "KEYSTORE_LOCKED" });
  machine.keystoreFault = undefined;
  await clock.advance(10_000);
  expect([reasonFor(token), await states(), alerts()]).toEqual(["valid", "1:active", []]);
});

test("while the keystore is unwritable, a rotation changes nothing and an invalidation holds", async () => {
  const fixture = await startFixture();
  const { machine, mint, reasonFor, states } = fixture;
  const token = await mint();
  machine.keystoreFault = "KEYSTORE_LOCKED";
  await expect(machine.ask("secret.rotate")).rejects.toMatchObject({ code: "ROTATION_FAILED" });
  expect([await states(), reasonFor(token), (await mint()).secret_version]).toEqual(["1:active", "valid", 1]);
  await fixture.clock.advance(HOUR);
  expect(machine.agent.secrets.manager.rotation.failures).toBeLessThan(14);
  fixture.network("down");
  await expect(machine.ask("secret.invalidate", { version: 1 })).rejects.toThrow(/in memory only/);
  expect(reasonFor(token)).toBe("secret_invalidated");
  expect(fixture.alerts()).toContain("secrets_unwritable");
  machine.keystoreFault = undefined;
  await fixture.clock.advance(5 * MINUTE);
  fixture.cutPower();
  await machine.start();
  expect(await states()).toBe("1:invalidated");
});

test("a flood of validations writes nothing to the keystore, and the time of last use survives a restart", async () => {
  const { machine, mint, reasonFor, clock, list } = await startFixture();
  const token = await mint();
  const before = await machine.disk.read(`${DATA_DIR}/keystore.enc`);
  for (let n = 0; n < 500; n++) reasonFor(token);
  await clock.advance(HOUR);
  expect(await machine.disk.read(`${DATA_DIR}/keystore.enc`)).toEqual(before);
  await machine.stop();
  await machine.start();
  expect((await list())[0].last_used_at).toBe(token.issued_at);
});

test("backups are periodic and rotated, and no file but the keystore holds a secret or the licence key", async () => {
  const fixture = await startFixture({ settings: { secrets: { rotate_every: "30d" } } });
  await fixture.clock.advance(7 * DAY);
  expect(backupsOf(fixture).map((path) => Number(path.slice(-13, -4)))).toEqual([4, 5, 6, 7, 8]);
  const { key = "" } = fixture.machine.agent.secrets.manager.secretStore.keyring[0];
  const shown = JSON.stringify([await fixture.audit(), await fixture.list(), fixture.machine.logs]);
  for (const text of [key, fixture.license.license_key]) expect(shown).not.toContain(text);
  for (const path of backupsOf(fixture))
    expect(String(await fixture.machine.disk.read(path))).not.toContain("valid_until");
});

test("a backup that does not read back is not kept, and raises an alert", async () => {
  const fixture = await startFixture();
  const { disk } = fixture.machine;
  const read = disk.read.bind(disk);
  disk.read = async (path) => (path.endsWith("next.tmp") ? Buffer.from("rot") : read(path));
  await fixture.machine.ask("secret.rotate");
  expect([backupsOf(fixture).length, fixture.alerts()]).toEqual([1, ["secret_backup_failed"]]);
});

test.each([
  [{}, false],
  [{ erase_invalidated: true, enabled: false }, false],
  [{ erase_invalidated: true }, true],
])("with cleanup settings %o, a secret is erased after the retention period: %s", async (cleanup, erases) => {
  const { machine, clock, list } = await startFixture({
    settings: { cleanup: { retention_days: 2, ...cleanup } },
  });
  await machine.ask("secret.invalidate", { version: 1 });
  await clock.advance(2 * DAY - MINUTE);
  expect((await list())[0].erased).toBe(false);
  await clock.advance(HOUR);
  expect((await list())[0]).toMatchObject({
    version: 1,
    erased: erases,
    invalidation_reason: "administrator",
  });
  expect(await machine.ask("secret.cleanup", { all: true })).toEqual({ erased: erases ? [] : [1] });
});

test("decommissioning deletes the secrets and their backups, and keeps the audit log", async () => {
  const fixture = await startFixture();
  await fixture.server.admin("POST", `${fixture.path}/decommission`, {});
  await fixture.sync();
  await fixture.machine.stop();
  await fixture.machine.start();
  expect([await (await fixture.keystore()).get("secrets"), backupsOf(fixture), fixture.alerts()]).toEqual([
    undefined,
    [],
    [],
  ]);
  expect((await fixture.audit("verdict_changed")).at(-1)).toMatchObject({
    licensed: false,
    reason: "decommissioned",
  });
});

test("a change of features alone is audited, by their names", async () => {
  const { server, license, sync, audit } = await startFixture();
  await server.admin("PATCH", `/licenses/${license.license_key}`, { features: { reports: "private" } });
  await sync();
  expect((await audit("verdict_changed")).at(-1)).toMatchObject({ reason: "valid", features: ["reports"] });
});
