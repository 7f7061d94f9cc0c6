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

test("no verifier accepts another kind", () => {
  const envelope = signEnvelope(lease, { key: first });
  expect([openEnvelope(envelope, trust, "lease"), openEnvelope(envelope, trust, "reply")]).toEqual([
    lease,
    undefined,
  ]);
});

test("a newer key counts with the root's certificate, and with no other", () => {
  const under = (cert) => openEnvelope(signEnvelope(lease, { key: second, cert }), trust, "lease");
  expect(under(certifyKey(second, root))).toEqual(lease);
  expect([undefined, certifyKey(second, stranger), certifyKey(second, first)].map(under)).toEqual(
    Array(3).fill(undefined),
  );
});

test("the root signs no lease itself", () => {
  expect(openEnvelope(signEnvelope(lease, { key: root }), trust, "lease")).toBeUndefined();
});

test("a retired key counts no more, certified or listed, and only the root can retire one", () => {
  const ids = [keyId(first), keyId(second)];
  expect(retiredKeysIn(retireKeys(ids, first), trust)).toEqual([]);
  const retired = retiredKeysIn(retireKeys(ids, root), trust);
  for (const signer of [{ key: first }, { key: second, cert: certifyKey(second, root) }]) {
    expect(openEnvelope(signEnvelope(lease, signer), { ...trust, retired }, "lease")).toBeUndefined();
  }
});
