import { createSecretKey } from "node:crypto";
import fc from "fast-check";
import { expect, test } from "vitest";
import { openHead, openRecord } from "../../src/agent/audit/record.ts";
import { parseKeyring } from "../../src/agent/secrets/format.ts";
import { resolveSettings } from "../../src/platform/settings/index.ts";
import { parseSecretsAnswer, parseSecretsReport } from "../../src/protocol/secrets.ts";
import { NO_SECRETS, reconcile } from "../../src/server/secrets/rotation.ts";
import { reasonFor, secret, token } from "../secrets/tokens.ts";

test("no edit of a token is valid, unless it adds only quotes or white space", () => {
  fc.assert(
    fc.property(fc.nat(token.length), fc.nat(40), fc.string({ unit: "binary" }), (at, cut, insert) => {
      const edited = token.slice(0, at) + insert + token.slice(at + cut);
      if (reasonFor(edited) === "valid") expect(edited.replace(/[^\w+/=]/g, "")).toBe(token);
    }),
    { numRuns: 1000 },
  );
});

test("random bytes are never accepted as a token, keyring, audit record or head", () => {
  const key = createSecretKey(secret);
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 300, size: "max" }), (array) => {
      const bytes = Buffer.from(array);
      expect(reasonFor(bytes.toString("base64"))).not.toBe("valid");
      expect(
        parseKeyring(bytes) ?? openRecord(key, "events", bytes.toString()) ?? openHead(key, "events", bytes),
      ).toBeUndefined();
    }),
  );
});

test("whatever report the server accepts, its answer is one that the agent accepts", () => {
  const validReport = { max_grace: 3, highest: 4, active: 4, held: [3, 4], ended: [2], rotate: true };
  const value = fc.oneof(fc.jsonValue(), fc.maxSafeInteger(), fc.nat(7), fc.array(fc.nat(7)));
  const input = { now: 1e12, policy: resolveSettings().secrets, nextKey: "key" };
  fc.assert(
    fc.property(fc.constantFrom(...Object.keys(validReport)), value, (field, fuzzed) => {
      expect(parseKeyring(Buffer.from(JSON.stringify({ v: 1, secrets: [fuzzed] })))).toBeUndefined();
      expect(parseSecretsAnswer({ rotate_at: 1, secrets: [fuzzed], invalidated: [] })).toBeUndefined();
      const report = parseSecretsReport({ ...validReport, [field]: fuzzed });
      if (!report) return;
      const { deliver, invalidated, rotateAt } = reconcile(NO_SECRETS, { ...input, report });
      const secrets = deliver.map((terms) => ({ ...terms, jwe: "jwe" }));
      expect(parseSecretsAnswer({ rotate_at: rotateAt, secrets, invalidated })?.secrets).toHaveLength(1);
    }),
    { numRuns: 500 },
  );
});
