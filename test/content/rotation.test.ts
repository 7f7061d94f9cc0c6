import { expect, test } from "vitest";
import { decrypt, encrypt } from "../../src/files/index.ts";
import { DAY, MINUTE } from "../../src/platform/duration.ts";
import { allVersions, decodeContentKeys, MAX_KEY_VERSION } from "../../src/protocol/content.ts";
import { generatePrivateKey, publicKeyPem } from "../../src/protocol/keys.ts";
import { contentKey } from "../../src/server/content/keys.ts";
import { writeFacts } from "../../src/server/runtime/facts.ts";
import { loadWrapper } from "../../src/server/runtime/wrapping-key.ts";
import { reboot, unplug, world } from "../agent/licensing/world.ts";
import { fileWith } from "../files/samples.ts";
import { type Machine, UNREACHABLE } from "../support/machine.ts";
import { WireMachine } from "../support/wire-machine.ts";

async function vendor() {
  const made = await world();
  const fetchKey = (input = {}) => made.admin("POST", "/content-keys", { package: "pro", ...input });
  return {
    ...made,
    fetchKey,
    seal: async (input = {}) => encrypt(Buffer.from("the map"), (await fetchKey(input)).key),
    rotate: (name = "pro") => made.admin("POST", "/content-keys/rotate", { package: name }),
    /** Leaves the server as a restore on a new machine would. */
    async setVersions(content_versions = {}) {
      await writeFacts(made.server.context, { content_versions });
      await made.server.context.installation.reload();
    },
  };
}

const open = (sealed: Buffer, keys) => decrypt(sealed, keys).then(String, (error) => error.code);
const keysOn = (device: Machine) => device.agent.content.keys("pro");

test.each(["suspend", "revoke", "expire"])(
  "later files stay shut after a licence is made to %s",
  async (end) => {
    const { activated, admin, seal, rotate } = await vendor();
    const [paying, leaving] = [await activated(), await activated({ expiry_date: "2026-06-02" })];
    const first = await seal();
    await rotate();
    const second = await seal();
    await leaving.device.ask("sync");
    const extracted = keysOn(leaving.device);
    if (end === "expire") await leaving.device.clock.advance(2 * DAY);
    else await admin("POST", `/licenses/${leaving.key}/${end}`);
    await rotate();
    const files = [first, second, await seal()];
    for (const { device } of [paying, leaving]) await device.ask("sync");
    expect(leaving.device.agent.content.report().versions?.pro[0] ?? 2).toBe(2);
    expect(await Promise.all(files.map((file) => open(file, extracted)))).toEqual([
      "the map",
      "the map",
      "WRONG_KEY",
    ]);
    unplug(paying.device);
    await reboot(paying.device);
    for (const file of files) expect(await open(file, keysOn(paying.device))).toBe("the map");
  },
);

test("a machine that is activated by file after many rotations opens every version", async () => {
  const { machine, issue, admin, seal, rotate, setVersions } = await vendor();
  const { key } = await issue();
  await setVersions({ pro: MAX_KEY_VERSION - 1 });
  await rotate();
  await expect(rotate()).rejects.toThrow(/last version, 1000/);
  const device = await machine({ transport: UNREACHABLE }).start();
  const request = await device.ask("request", { key });
  await device.ask("apply", { file: (await admin("POST", "/air-gap/answer", { request })).file });
  for (const key_version of [1, 2, 500, 1000])
    expect(await open(await seal({ key_version }), keysOn(device))).toBe("the map");
});

test("a misspelt package is not rotated, and nothing is sealed under a version that no machine has", async () => {
  const { issue, rotate, fetchKey, admin } = await vendor();
  await issue();
  for (const name of ["por", "Pro"]) await expect(rotate(name)).rejects.toThrow(/No licence names/);
  await expect(fetchKey({ key_version: 2 })).rejects.toThrow(/is at version 1/);
  const versions = await Promise.all([rotate(), rotate()]);
  expect(versions.map(({ key_version }) => key_version).sort()).toEqual([2, 3]);
  expect((await admin("GET", "/audit", { action: "content.key_rotated" })).items).toHaveLength(2);
});

test("a rotation that a restore lost comes back from a machine that has the key, and from no other", async () => {
  const { activated, server, issue, rotate, fetchKey, setVersions } = await vendor();
  const { device } = await activated();
  await rotate();
  await rotate();
  await device.ask("sync");
  await setVersions();
  const encryption_key_pem = publicKeyPem(generatePrivateKey());
  const other = new WireMachine(server, (await issue()).key, { encryption_key_pem });
  const [, proof] = device.agent.content.report().versions.pro;
  for (const pro of [[4, proof], [3, "guess"], [1e9, proof], "3", null])
    expect((await other.call("activate", { content: { versions: { pro } } })).word).toBe("ACTIVE");
  expect((await fetchKey()).key_version).toBe(1);
  await device.ask("sync");
  expect((await fetchKey()).key_version).toBe(3);
});

test("a request file brings a lost rotation back too", async () => {
  const { activated, admin, rotate, fetchKey, setVersions } = await vendor();
  const { device } = await activated();
  await rotate();
  await device.ask("sync");
  await setVersions();
  await admin("POST", "/air-gap/answer", { request: await device.ask("request") });
  expect((await fetchKey()).key_version).toBe(2);
});

test("an old request that a restored server answers takes no key away", async () => {
  const { activated, admin, rotate, seal, setVersions } = await vendor();
  const { device } = await activated();
  const request = await device.ask("request");
  await rotate();
  const sealed = await seal();
  await device.ask("sync");
  await setVersions();
  await device.clock.advance(MINUTE);
  await device.ask("apply", { file: (await admin("POST", "/air-gap/answer", { request })).file });
  expect(await open(sealed, keysOn(device))).toBe("the map");
});

test("programs cause at most one heartbeat a minute", async () => {
  const { activated } = await vendor();
  const { device } = await activated();
  const refresh = async () => {
    const { refreshing } = await device.agent.content.operation({ package: "pro", refresh: true });
    await device.agent.core.idle();
    return refreshing;
  };
  expect([await refresh(), await refresh()]).toEqual([true, false]);
  await device.clock.advance(MINUTE);
  expect(await refresh()).toBe(true);
});

// If this changed, content that vendors have shipped would stop opening.
test("the derivation of later versions, and their stored form, have not changed", () => {
  const wrapper = loadWrapper(fileWith("00".repeat(32)));
  const stored = `{"version":1,"digest":"d","keys":{"pro":"nCDAGc3fvifJCCtX5JqSi8bMAG4Mc4ee1ev3PASdL84"},"latest":{"pro":{"version":3,"key":"SiBh3lAS-Se__-xLtBka8g8SvfUofd7rYh2wUbANagc"}}}`;
  expect(allVersions(decodeContentKeys(Buffer.from(stored)).keys.get("pro"))).toEqual(
    [3, 2, 1].map((version) => contentKey(wrapper, "pro", version)),
  );
});
