/** One licence can have several keys: a regenerated one, and other spellings of another issuer's. */
import { expect, test } from "vitest";
import { DAY, HOUR } from "../../../src/platform/duration.ts";
import { unplug, verdict, world } from "./world.ts";

const KEY = "ABCD-EFGH-1234";

async function activatedWithKey(terms = {}) {
  const made = await world();
  const { device, id } = await made.activated({ license_key: KEY, ...terms });
  const answer = async (request: string) => (await made.admin("POST", "/air-gap/answer", { request })).file;
  const regenerate = async () => (await made.admin("POST", `/licenses/${KEY}/regenerate`)).license_key;
  return { ...made, device, id, answer, regenerate };
}

test("a machine that is given the new key keeps its file lease, and its secrets", async () => {
  const { device, answer, regenerate } = await activatedWithKey();
  await device.ask("apply", { file: await answer(await device.ask("request")) });
  const [first] = await device.ask("secret.list");
  await device.ask("activate", { key: await regenerate() });
  await device.ask("sync");
  expect(await device.ask("secret.list")).toContainEqual(
    expect.objectContaining({ version: first.version, rotation_source: first.rotation_source }),
  );
  unplug(device);
  await device.clock.advance(30 * DAY);
  expect(verdict(device)).toBe("OK valid");
});

test.each(["regenerated", "respelt"])("a %s key does not refill the offline budget", async (kind) => {
  const { device, network, regenerate } = await activatedWithKey({
    offline_policy: "budget",
    grace_seconds: 2 * 86_400,
  });
  const other = kind === "regenerated" ? await regenerate() : KEY.toLowerCase();
  unplug(device);
  await device.clock.advance(3 * DAY);
  await device.stop();
  device.transport = network;
  await device.start({ key: other });
  await device.ask("sync");
  expect(verdict(device)).toBe("OK valid");
  unplug(device);
  await device.clock.advance(36 * HOUR);
  expect(verdict(device)).toBe("EXPIRED offline_too_long");
});

test("an extension works after a late request under the old key", async () => {
  const { device, id, admin, answer, regenerate } = await activatedWithKey();
  const late = await device.ask("request");
  await device.clock.advance(HOUR);
  await device.ask("activate", { key: await regenerate() });
  unplug(device);
  await device.clock.advance(8 * DAY);
  await answer(late);
  await device.ask("apply", { file: (await admin("POST", `/machines/${id}/extend`)).file });
  expect(verdict(device)).toBe("OFFLINE_GRACE valid");
});

test("a spare answer under another spelling does not undo a revocation", async () => {
  const { device, admin, answer } = await activatedWithKey();
  const file = await answer(await device.ask("request", { key: KEY.toLowerCase() }));
  await device.clock.advance(HOUR);
  await admin("POST", `/licenses/${KEY}/revoke`);
  await device.clock.advance(7 * HOUR);
  unplug(device);
  await expect(device.ask("apply", { file })).rejects.toMatchObject({ code: "STALE_ANSWER" });
  expect(verdict(device)).toBe("EXPIRED revoked");
});

test("a revocation stops the machine although it answers a request under the new key", async () => {
  const { device, admin, answer, regenerate } = await activatedWithKey();
  await device.ask("apply", { file: await answer(await device.ask("request")) });
  unplug(device);
  const request = await device.ask("request", { key: await regenerate() });
  await device.clock.advance(HOUR);
  await admin("POST", `/licenses/${KEY}/revoke`);
  await expect(device.ask("apply", { file: await answer(request) })).rejects.toThrow(/revoked/);
  expect(verdict(device)).toBe("EXPIRED revoked");
});

test("a suspension that comes as a file says to ask by file", async () => {
  const { device, admin, answer } = await activatedWithKey();
  await admin("POST", `/licenses/${KEY}/suspend`);
  await expect(
    device.ask("apply", { file: await answer(await device.ask("request")) }),
  ).rejects.toMatchObject({
    remedy: expect.stringContaining("agent request"),
  });
});
