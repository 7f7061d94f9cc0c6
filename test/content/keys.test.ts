/** Content keys between a real server and a real agent, over months of fake time. */
import { expect, test } from "vitest";
import { decrypt, encrypt } from "../../src/files/index.ts";
import { DAY, HOUR } from "../../src/platform/duration.ts";
import { decodeContentKeys } from "../../src/protocol/content.ts";
import { generatePrivateKey, publicKeyPem } from "../../src/protocol/keys.ts";
import { contentKey } from "../../src/server/content/keys.ts";
import { loadWrapper } from "../../src/server/runtime/wrapping-key.ts";
import { reboot, unplug, world } from "../agent/licensing/world.ts";
import { fileWith } from "../files/samples.ts";
import { type Machine, UNREACHABLE } from "../support/machine.ts";
import { WireMachine } from "../support/wire-machine.ts";

async function vendor() {
  const made = await world();
  /** Seals content now and opens it on the machine. Returns its text, or the reason for the failure. */
  async function opens(device: Machine, name = "pro"): Promise<string> {
    const { key } = await made.admin("POST", "/content-keys", { package: name });
    const sealed = await encrypt(Buffer.from("the map"), key);
    try {
      return String(await decrypt(sealed, device.agent.content.keys(name)));
    } catch (error) {
      return error.details?.reason ?? error.code;
    }
  }
  async function byFile(device: Machine, args = {}) {
    const { file } = await made.admin("POST", "/air-gap/answer", {
      request: await device.ask("request", args),
    });
    await device.ask("apply", { file });
  }
  return { ...made, opens, byFile };
}

const held = (device: Machine) => device.agent.content.status().packages;

test("content opens offline for all of a long grace, across a reboot, and not after it", async () => {
  const { activated, opens } = await vendor();
  const { device } = await activated({ grace_seconds: 300 * 86_400, expiry_date: "2030-01-01" });
  expect(await opens(device)).toBe("the map");
  unplug(device);
  await reboot(device, 299 * DAY);
  expect([device.check().mode, await opens(device)]).toEqual(["OFFLINE_GRACE", "the map"]);
  await device.clock.advance(2 * DAY);
  expect(await opens(device)).toBe("offline_too_long");
});

test("a suspension blocks content until it is lifted, and a revocation deletes the key", async () => {
  const { activated, admin, opens } = await vendor();
  const { device, key } = await activated();
  const after = async (action: string) => {
    await admin("POST", `/licenses/${key}/${action}`);
    await device.clock.advance(7 * HOUR);
    return opens(device);
  };
  expect(await after("suspend")).toBe("suspended");
  expect(await after("resume")).toBe("the map");
  expect(await after("revoke")).toBe("revoked");
  await reboot(device);
  expect(held(device)).toEqual([]);
});

test("a machine holds the keys of its packages and no others, as the licence changes", async () => {
  const { activated, admin, opens } = await vendor();
  const { device, key } = await activated();
  await admin("PATCH", `/licenses/${key}`, { add_packages: ["maps"], expiry_date: "2026-06-01" });
  await device.ask("sync");
  expect([await opens(device, "maps"), await opens(device, "voice")]).toEqual(["the map", "not_entitled"]);
  await device.clock.advance(DAY);
  expect(held(device)).toEqual(["pro"]);
  await admin("PATCH", `/licenses/${key}`, { add_packages: ["voice"], remove_packages: ["pro"] });
  await device.ask("sync");
  expect([held(device), await opens(device, "voice")]).toEqual([["voice"], "the map"]);
  await device.ask("deactivate");
  expect(held(device)).toEqual([]);
});

test("keys that could not be saved are used, and asked for again", async () => {
  const { activated, admin, opens } = await vendor();
  const { device, key } = await activated();
  await admin("PATCH", `/licenses/${key}`, { add_packages: ["maps"] });
  device.keystoreFault = "KEYSTORE_LOCKED";
  await device.ask("sync");
  expect(await opens(device, "maps")).toBe("the map");
  device.keystoreFault = undefined;
  await device.ask("sync");
  unplug(device);
  await reboot(device);
  expect(await opens(device, "maps")).toBe("the map");
});

test("an air-gapped machine gets its keys in the answer file, for a second licence too", async () => {
  const { machine, issue, byFile, opens } = await vendor();
  const device = await machine({ transport: UNREACHABLE }).start();
  await byFile(device, { key: (await issue()).key });
  expect(await opens(device)).toBe("the map");
  await byFile(device, { key: (await issue({ packages: ["maps"] })).key });
  expect([held(device), await opens(device, "maps")]).toEqual([["maps"], "the map"]);
});

test("a hardware-bound machine has no key until it asks by file", async () => {
  const { machine, issueBoundTo, byFile, opens } = await vendor();
  const device = machine({ transport: UNREACHABLE });
  await device.start({ license: (await issueBoundTo(device)).file });
  expect(await opens(device)).toBe("CONTENT_KEY_MISSING");
  await byFile(device);
  expect(await opens(device)).toBe("the map");
});

test("keys cross the network encrypted, and only when the machine lacks them", async () => {
  const { server, issue, activated, admin } = await vendor();
  const { device } = await activated();
  const encryption_key_pem = publicKeyPem(generatePrivateKey());
  const wire = new WireMachine(server, (await issue()).key, { encryption_key_pem });
  const { reply } = await wire.call("activate", { content: {} });
  const { key } = await admin("POST", "/content-keys", { package: "pro" });
  expect(String(reply?.content?.keys).split(".")).toHaveLength(5);
  expect(JSON.stringify(reply)).not.toContain(key.slice(0, 40));
  await expect(device.agent.content.receive(reply?.content)).rejects.toThrow(/not for this machine/);
  const steady = await wire.call("heartbeat", { content: device.agent.content.report() });
  expect([steady.word, steady.reply?.content]).toEqual(["ACTIVE", undefined]);
});

test("only an owner gets a sealing key, and the audit trail says who did", async () => {
  const { server, admin } = await vendor();
  const support = await server.adminAs("support");
  await expect(support("POST", "/content-keys", { package: "pro" })).rejects.toMatchObject({
    code: "FORBIDDEN",
  });
  const { key } = await admin("POST", "/content-keys", { package: "pro" });
  const { items } = await admin("GET", "/audit", { action: "content.key_fetched" });
  expect(items).toMatchObject([{ target: "pro" }]);
  expect(JSON.stringify(items)).not.toContain(key);
});

// If either changed, content that vendors have shipped would stop opening.
test("a key is derived only from the wrapping key and the package, and the derivation has not changed", () => {
  const wrapper = loadWrapper(fileWith("00".repeat(32)));
  expect(contentKey(wrapper, "pro").toString("hex")).toBe(
    "9c20c019cddfbe27c9082b57e49a928bc6cc006e0c73879ed5ebf73c049d2fce",
  );
});

test("keys that an earlier release stored are still read", () => {
  const stored = `{"version":1,"digest":"d","keys":{"pro":"${"A".repeat(43)}"}}`;
  expect(decodeContentKeys(Buffer.from(stored))).toEqual({
    digest: "d",
    keys: new Map([["pro", { first: Buffer.alloc(32) }]]),
  });
});
