import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import { seal, unseal } from "../../src/platform/aead.ts";
import { signEnvelope } from "../../src/protocol/envelope.ts";
import { generatePrivateKey } from "../../src/protocol/keys.ts";
import { MAX_CLAIMS_BYTES, mintToken } from "../../src/protocol/token.ts";
import { grant, reasonFor, secret, signer, token } from "./tokens.ts";

const bytes = Buffer.from(token, "base64");
const sealed = (content: object) =>
  Buffer.concat([bytes.subarray(0, 8), seal(secret, Buffer.from(JSON.stringify(content)))]).toString(
    "base64",
  );

test("a token is its version, a nonce, and a signed envelope under AES-256-GCM", () => {
  expect(bytes.readBigUInt64BE()).toBe(7n);
  const envelope = JSON.parse(String(unseal(secret, bytes.subarray(8))));
  expect(JSON.parse(Buffer.from(envelope.payload, "base64url").toString())).toEqual({
    typ: "token",
    ...grant,
  });
  expect(reasonFor(token)).toBe("valid");
});

test("a token whose nonce is wholly random is valid too", () => {
  expect(reasonFor(sealed(signEnvelope({ typ: "token", ...grant }, signer)))).toBe("valid");
});

test("a token is valid until the millisecond of its expiry", () => {
  expect([1999, 2000].map((now) => reasonFor(token, { now }))).toEqual(["valid", "expired"]);
});

test("a change to any byte is reported as tampering", () => {
  const reasons = new Set<string>();
  for (let index = 2; index < bytes.length; index++) {
    const edited = Buffer.from(bytes);
    edited[index] ^= 1;
    // An edited nonce satisfies its 16-bit checksum once in 65,536 times, and is then reported as `wrong_machine`.
    if (index >= 8 && index < 18)
      expect(reasonFor(edited.toString("base64"))).toMatch(/tampered|wrong_machine/);
    else reasons.add(reasonFor(edited.toString("base64")));
  }
  expect([...reasons]).toEqual(["tampered"]);
});

test("a token for another machine is recognised as such, whichever secret it is under", () => {
  const foreign = { ...grant, machine_id: "till-2" };
  expect(reasonFor(mintToken(foreign, signer, randomBytes(32)))).toBe("wrong_machine");
  expect(reasonFor(mintToken(foreign, signer, secret))).toBe("wrong_machine");
});

test("holding the secret is not enough to mint a token", () => {
  expect(reasonFor(mintToken(grant, { key: generatePrivateKey() }, secret))).toBe("bad_signature");
  expect(reasonFor(sealed(grant))).toBe("bad_signature");
  expect(reasonFor(sealed(signEnvelope({ typ: "lease", ...grant }, signer)))).toBe("bad_signature");
});

test("a grant cannot be moved from an invalidated secret to a live one", () => {
  expect(reasonFor(sealed(signEnvelope({ typ: "token", ...grant, secret_version: 6 }, signer)))).toBe(
    "tampered",
  );
});

test("a token that was folded, quoted or padded with spaces on its way still validates", () => {
  const folded = token.replace(/.{60}/g, "$&\r\n> ");
  for (const text of [folded, ` ${token}\n`, `\uFEFF“${token}”`]) expect(reasonFor(text)).toBe("valid");
});

test.each(["", "hello", "AAAA", `${token}!`, `${token.slice(0, 40)}*${token.slice(40)}`, "A".repeat(20_000)])(
  "garbage %# is malformed",
  (text) => expect(reasonFor(text)).toBe("malformed"),
);

test("the largest claims fit in a token", () => {
  const claims = { text: "x".repeat(MAX_CLAIMS_BYTES) };
  expect(reasonFor(mintToken({ ...grant, claims }, signer, secret))).toBe("valid");
});
