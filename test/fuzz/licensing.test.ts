import { createPublicKey } from "node:crypto";
import fc from "fast-check";
import { expect, test } from "vitest";
import { seal, unseal } from "../../src/platform/aead.ts";
import { LeaseholdError } from "../../src/platform/errors.ts";
import { decodeText } from "../../src/platform/text.ts";
import { parseAnswerFile, parseRequestFile } from "../../src/protocol/air-gap.ts";
import { openEnvelope, signEnvelope, unverifiedPayload } from "../../src/protocol/envelope.ts";
import { generatePrivateKey } from "../../src/protocol/keys.ts";
import { openLease } from "../../src/protocol/lease.ts";
import { openLicense, parseLicenseFile, termsOfLicense } from "../../src/protocol/license.ts";
import { loadVendor } from "../../src/protocol/vendor.ts";
import { unplug, world } from "../agent/licensing/world.ts";
import { DATA_DIR } from "../support/machine.ts";

const key = generatePrivateKey();
const trust = { keys: [createPublicKey(key)], root: createPublicKey(key) };
const MANY_RUNS = { numRuns: 400 };

/** Generates copies of the text in which a few ranges are removed or replaced by other bytes. */
const damaged = (text: string) =>
  fc
    .array(fc.tuple(fc.nat(text.length), fc.nat(20), fc.uint8Array({ maxLength: 8 })), {
      minLength: 1,
      maxLength: 3,
    })
    .map((edits) =>
      decodeText(
        edits.reduce(
          (bytes, [at, cut, put]) => Buffer.concat([bytes.subarray(0, at), put, bytes.subarray(at + cut)]),
          Buffer.from(text),
        ),
      ),
    );

/** Generates copies of the object in which one field is replaced by any JSON, or left out. */
const altered = (object: object, names = Object.keys(object)) =>
  fc
    .tuple(fc.constantFrom(...names), fc.option(fc.jsonValue({ maxDepth: 2 }), { nil: undefined }))
    .map(([name, value]) => ({ ...object, [name]: value }));

/** Returns the result of `work`, or undefined if it throws a `LeaseholdError`. Any other error fails the test. */
async function unlessRefused<T>(work: () => T) {
  try {
    return await work();
  } catch (error) {
    expect(error).toBeInstanceOf(LeaseholdError);
    expect(error.code).not.toBe("INTERNAL");
  }
}

test("a damaged licence file is refused, or says what the vendor signed", async () => {
  const { issue, server } = await world();
  const { file } = await issue();
  const original = openLicense(parseLicenseFile(file), server.vendor);
  const texts = fc.oneof(
    damaged(file),
    altered(JSON.parse(file), ["alg", "kid", "payload", "sig", "cert"]).map((each) => JSON.stringify(each)),
  );
  await fc.assert(
    fc.asyncProperty(texts, async (text) => {
      const license = await unlessRefused(() => openLicense(parseLicenseFile(text), server.vendor));
      expect(license ?? original).toEqual(original);
    }),
    MANY_RUNS,
  );
});

test("a signed licence or lease with a malformed field is refused, or has usable terms", async () => {
  const { device, file } = await (await world()).activated();
  const payloads = [JSON.parse(file), device.agent.core.licensing.proof()].map(unverifiedPayload);
  await fc.assert(
    fc.asyncProperty(fc.oneof(...payloads.map((payload) => altered(payload))), async (payload) => {
      const envelope = signEnvelope(payload, { key });
      const terms =
        openLease(envelope, trust) ??
        (await unlessRefused(() => termsOfLicense(openLicense(envelope, trust))));
      expect(terms ?? payloads[1]).toMatchObject({
        packages: expect.any(Array),
        grace_seconds: expect.any(Number),
      });
    }),
    MANY_RUNS,
  );
});

test("no JSON opens as an envelope, however deep its certificates go", () => {
  const signed = signEnvelope({ typ: "lease" }, { key: generatePrivateKey() });
  const deep = Array.from({ length: 5000 }).reduce((cert) => ({ ...signed, cert }), signed);
  const values = fc.oneof(
    fc.jsonValue(),
    altered(signed, [...Object.keys(signed), "cert"]),
    fc.constant(deep),
  );
  fc.assert(
    fc.property(values, (value) => openEnvelope(value, trust, "lease") === undefined),
    MANY_RUNS,
  );
});

test("a damaged air-gap file is refused by both sides, and changes nothing", async () => {
  const { issue, machine, admin } = await world();
  const device = await machine().start();
  unplug(device);
  const request = await device.ask<string>("request", await issue());
  const { file: answer } = await admin("POST", "/air-gap/answer", { request });
  await fc.assert(
    fc.asyncProperty(damaged(request), damaged(answer), async (badRequest, badAnswer) => {
      if (await unlessRefused(() => parseRequestFile(badRequest))) {
        await unlessRefused(() => admin("POST", "/air-gap/answer", { request: badRequest }));
      }
      const parsed = await unlessRefused(() => parseAnswerFile(badAnswer));
      fc.pre(parsed?.payload !== JSON.parse(answer).payload);
      await unlessRefused(() => device.ask("apply", { file: badAnswer }));
      expect(device.check().reason).toBe("not_activated");
    }),
  );
});

test("a vendor file with a malformed field is refused, or has keys", async () => {
  const { file } = (await world()).server.vendor;
  await fc.assert(
    fc.asyncProperty(altered(file, [...Object.keys(file), "retired"]), async (json) => {
      const vendor = await unlessRefused(() => loadVendor(json as typeof file));
      expect(vendor?.keys.length ?? 1).toBe(1);
    }),
  );
});

test("whatever its state and identity hold, the agent starts, answers and saves", async () => {
  const { activated, machine } = await world();
  const { device, key: licenseKey } = await activated({ offline_policy: "budget" });
  const stateKey = await device.agent.core.run(async ({ agentState }) => agentState.keys.stateKey);
  await device.stop();
  const read = (name) => device.disk.read(`${DATA_DIR}/${name}`);
  const state = JSON.parse(String(unseal(stateKey, await read("state.enc"))));
  const optional = ["order", "ended", "errands", "failure", "file_lease", "retired_keys", "farewell"];
  const states = altered(state, [...Object.keys(state), ...optional]);
  await fc.assert(
    fc.asyncProperty(
      states,
      damaged(String(await read("identity.json"))),
      fc.boolean(),
      async (json, identity, both) => {
        const disk = device.disk.copy();
        disk.put(`${DATA_DIR}/state.enc`, seal(stateKey, Buffer.from(JSON.stringify(json))));
        if (both) disk.put(`${DATA_DIR}/identity.json`, identity);
        const copy = machine({ disk, parts: device.parts });
        unplug(copy);
        if (!(await unlessRefused(() => copy.start({ key: licenseKey })))) return;
        expect(copy.status()).toMatchObject({ mode: expect.any(String), message: expect.any(String) });
        await copy.stop();
        expect(copy.logs.filter(({ code }) => code === "INTERNAL")).toEqual([]);
      },
    ),
    { numRuns: 200 },
  );
});
