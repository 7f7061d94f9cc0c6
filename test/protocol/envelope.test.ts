import { createPublicKey } from "node:crypto";
import { expect, test } from "vitest";
import {
  certifyKey,
  openEnvelope,
  retiredKeysIn,
  retireKeys,
  signEnvelope,
} from "../../src/protocol/envelope.ts";
import { generatePrivateKey, keyId } from "../../src/protocol/keys.ts";

const [root, first, second, stranger] = Array.from({ length: 4 }, generatePrivateKey);
const trust = { keys: [createPublicKey(first)], root: createPublicKey(root) };
const lease = { typ: "lease" };

test("an envelope of one type is not accepted as another type", () => {
  const envelope = signEnvelope(lease, { key: first });
  expect([openEnvelope(envelope, trust, "lease"), openEnvelope(envelope, trust, "reply")]).toEqual([
    lease,
    undefined,
  ]);
});

test("a newer key is trusted only with a certificate from the root key", () => {
  const under = (cert) => openEnvelope(signEnvelope(lease, { key: second, cert }), trust, "lease");
  expect(under(certifyKey(second, root))).toEqual(lease);
  expect([undefined, certifyKey(second, stranger), certifyKey(second, first)].map(under)).toEqual(
    Array(3).fill(undefined),
  );
});

test("a lease signed directly by the root key is refused", () => {
  expect(openEnvelope(signEnvelope(lease, { key: root }), trust, "lease")).toBeUndefined();
});

test("a retired key is refused even if certified or listed, and only the root key can retire a key", () => {
  const ids = [keyId(first), keyId(second)];
  expect(retiredKeysIn(retireKeys(ids, first), trust)).toEqual([]);
  const retired = retiredKeysIn(retireKeys(ids, root), trust);
  for (const signer of [{ key: first }, { key: second, cert: certifyKey(second, root) }]) {
    expect(openEnvelope(signEnvelope(lease, signer), { ...trust, retired }, "lease")).toBeUndefined();
  }
});
