import { createHmac } from "node:crypto";
import fc from "fast-check";
import { expect, test } from "vitest";
import { servicesIn } from "../../src/agent/watchdog/service.ts";
import { openGrant } from "../../src/client/grant.ts";
import { RequestFramer } from "../../src/protocol/check/framing.ts";
import { macOf } from "../../src/protocol/check/mac.ts";
import { hasValidMac } from "../../src/protocol/check/v2.ts";
import { loadVendor } from "../../src/protocol/vendor.ts";
import {
  dial,
  HOST_ID,
  keys,
  lease,
  startChecks,
  v1Request,
  v2Request,
  vendorFile,
} from "../check/fixture.ts";

const value = fc.jsonValue({ maxDepth: 3, stringUnit: "grapheme" });
const fieldsOf = (...names: string[]) => fc.dictionary(fc.constantFrom(...names), value, { maxKeys: 2 });

test("requests come out of the framer as they went in, however the stream is cut", () => {
  const requests = fc.array(fc.dictionary(fc.string(), value), { maxLength: 4 });
  fc.assert(
    fc.property(requests, fc.integer({ min: 1, max: 50 }), fc.nat(2), (objects, size, indent) => {
      const texts = objects.map((object) => JSON.stringify(object, null, indent));
      const stream = Buffer.from(texts.join("\n"));
      const framer = new RequestFramer();
      const found: string[] = [];
      for (let at = 0; at < stream.length; at += size)
        found.push(...framer.push(stream.subarray(at, at + size)));
      expect(found).toEqual(texts);
    }),
  );
});

test("the MAC is Node's own HMAC, for any text of any length", () => {
  const texts = fc
    .tuple(fc.string({ unit: "binary" }), fc.nat(400))
    .map(([text, times]) => text.repeat(times));
  fc.assert(
    fc.property(texts, (text) => {
      expect(macOf(keys.reply, text)).toBe(createHmac("sha256", keys.reply.bytes).update(text).digest("hex"));
    }),
    { examples: [["€".repeat(1024)], ["€".repeat(1025)], ["\ud800"]] },
  );
});

test("every edit of a line invalidates its MAC", () => {
  const line = v2Request().trim();
  fc.assert(
    fc.property(fc.nat(line.length), fc.nat(3), fc.string({ maxLength: 3 }), (at, cut, text) => {
      const edited = line.slice(0, at) + text + line.slice(at + cut);
      expect(hasValidMac(edited, keys.request)).toBe(edited === line);
    }),
  );
});

test("the agent answers random bytes and signed invalid requests without an internal error", async () => {
  const logged: string[] = [];
  const { socket } = await startChecks({
    log: (_, message) => logged.push(message),
    operations: { ECHO: (args) => args },
  });
  const fields = fieldsOf("v", "op", "nonce", "package", "ts", "have", "sealed", "body");
  const input = fc.oneof(
    fc.uint8Array().map((bytes) => Buffer.from([0x7b, ...bytes])),
    fields.map((changes) => v1Request(changes)),
    fields.map((changes) => v2Request(changes)),
    fields.map((changes) => v2Request({ op: "ECHO", ...changes })),
  );
  await fc.assert(
    fc.asyncProperty(input, async (bytes) => {
      const connection = dial(socket);
      connection.socket.end(bytes);
      expect(await connection.closed).toHaveLength(1);
    }),
    { numRuns: 300 },
  );
  expect(logged).toEqual([]);
});

test("a malformed lease is a refusal, not a crash", () => {
  const [genuine, vendor] = [lease(), loadVendor(vendorFile)];
  fc.assert(
    fc.property(
      fc.constantFrom("alg", "payload", "sig"),
      value,
      fieldsOf("kid", "cert"),
      (field, wrong, more) => {
        expect(
          openGrant({ lease: { ...genuine, ...more, [field]: wrong }, hardware: wrong }, vendor, HOST_ID),
        ).toBeTypeOf("string");
      },
    ),
  );
});

test("a service entry is read, or refused as a setting", () => {
  fc.assert(
    fc.property(
      fieldsOf("name", "package", "systemd", "rc", "start", "enabled", "timeout", "x"),
      (changes) => {
        const document = { service: [{ package: "app", systemd: "app.service", ...changes }] };
        let outcome: unknown;
        try {
          outcome = servicesIn({ path: "/etc/a.toml", document }).length;
        } catch (error) {
          outcome = (error as { code?: string }).code;
        }
        expect([1, "INVALID_SETTING"]).toContain(outcome);
      },
    ),
  );
});
