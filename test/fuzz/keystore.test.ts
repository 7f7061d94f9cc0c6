import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { parseKeyFile } from "../../src/keystore/backends/file.ts";
import { openNamespace } from "../../src/keystore/open.ts";
import { RecoveryKey } from "../../src/keystore/recovery/key.ts";
import { LeaseholdError } from "../../src/platform/errors.ts";
import { resolveSettings } from "../../src/platform/settings/index.ts";
import { sequenceIn } from "../../src/transport/der.ts";
import { proxyFor } from "../../src/transport/proxy.ts";
import { contextFor } from "../keystore/backends.ts";
import { LossyDisk } from "../support/lossy-disk.ts";

const FILES = ["keystore.json", "keystore.key", "keystore.enc", "keys/files.json"];
const fixture = (name: string) =>
  readFileSync(join(import.meta.dirname, "../fixtures/keystore", name), "latin1");

/** Generates copies of the text in which a few characters are replaced. */
const edits = (text: string) =>
  fc
    .tuple(fc.nat(text.length), fc.nat(8), fc.string({ maxLength: 4 }))
    .map(([at, length, insert]) => text.slice(0, at) + insert + text.slice(at + length));

const refused = (error: unknown) => expect(error).toBeInstanceOf(LeaseholdError);

test("an edited keystore never gives a wrong value, and fails only with its own errors", async () => {
  const damage = fc
    .constantFrom(...FILES)
    .chain((name) => fc.tuple(fc.constant(name), fc.oneof(edits(fixture(`v1/${name}`)), fc.json())));
  const property = fc.asyncProperty(damage, async ([damaged, text]) => {
    const disk = new LossyDisk();
    for (const name of FILES) disk.put(`/data/${name}`, name === damaged ? text : fixture(`v1/${name}`));
    const context = contextFor({ disk, dataDir: "/data" });
    for (const namespace of ["agent", "files"] as const) {
      const value = await (await openNamespace(context, namespace)).get("key").catch(refused);
      if (value instanceof Buffer) expect(String(value)).toBe(`of ${namespace}`);
    }
    await (await openNamespace(context, "database/new")).set("key", Buffer.alloc(1)).catch(refused);
  });
  await fc.assert(property, { numRuns: 300 });
});

test("an edited recovery key is the same key, or is refused", () => {
  const text = fixture("v1-recovery-key.txt");
  const { id } = RecoveryKey.parse(text);
  const property = fc.property(fc.oneof(edits(text), fc.string({ unit: "binary" })), (edited) => {
    try {
      expect(RecoveryKey.parse(edited).id).toBe(id);
    } catch (error) {
      expect(error).toMatchObject({ code: "INVALID_RECOVERY_KEY" });
    }
  });
  fc.assert(property, { numRuns: 500 });
});

test("a key file holds 32 bytes or nothing", () => {
  const contents = fc.oneof(fc.uint8Array({ maxLength: 100 }), edits(fixture("v1/keystore.key")));
  fc.assert(fc.property(contents, (bytes) => (parseKeyFile(Buffer.from(bytes))?.length ?? 32) === 32));
});

test("any proxy variables give a proxy, none, or a clear error", () => {
  const [url, { network }] = [new URL("https://192.0.2.7"), resolveSettings()];
  const variables = fc.record({
    HTTPS_PROXY: edits("http://a:b@proxy.test:3128"),
    NO_PROXY: edits("192.0.3.0/24,[::1]:80,*.a.test,::/0"),
  });
  const property = fc.property(variables, (env) => {
    try {
      expect(proxyFor(url, network, env)?.protocol ?? "http:").toMatch(/^https?:$/);
    } catch (error) {
      expect(error).toMatchObject({ code: "PROXY_FAILED" });
    }
  });
  fc.assert(property, { numRuns: 500 });
});

test("any bytes give DER elements that lie within them, or a range error", () => {
  const bytes = fc
    .array(fc.oneof(fc.nat(4), fc.nat(255)), { maxLength: 12 })
    .map((list) => Buffer.from(list));
  const property = fc.property(bytes, (input) => {
    try {
      for (const { content } of sequenceIn(input)) expect(input.includes(content)).toBe(true);
    } catch (error) {
      expect(error).toBeInstanceOf(RangeError);
    }
  });
  fc.assert(property, { numRuns: 2000 });
});
