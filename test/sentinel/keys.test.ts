import { createPublicKey, generateKeyPairSync } from "node:crypto";
import { describe, expect, test } from "vitest";
import { generatePrivateKey, keyHash, privateKeyPem, publicKeyPem } from "../../src/protocol/keys.ts";
import { parseForeignPublicKey, parseSigningKey } from "../../src/server/runtime/adopted-key.ts";
import { ORG_KEY } from "./fixture.ts";

const pkcs8 = privateKeyPem(ORG_KEY);
const sec1 = ORG_KEY.export({ type: "sec1", format: "pem" }).toString();
const PARAMETERS = "-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n";

const SPELLINGS: [string, (pem: string) => string][] = [
  ["as it is", (pem) => pem],
  ["with CRLF and indented", (pem) => pem.replaceAll("\n", "\r\n    ")],
  ["on one line", (pem) => pem.replaceAll("\n", " ")],
  ["from a web page", (pem) => pem.replaceAll(" ", "\u00a0")],
  ["from an environment file", (pem) => `KEY="${pem.replaceAll("\n", "\\n")}"`],
  ["without its first and last lines", (pem) => pem.replace(/-----.*-----/g, "")],
];

describe.each(SPELLINGS)("a key %s", (_, spell) => {
  test("is the same key", () => {
    const keys = [parseSigningKey(spell(pkcs8)), parseSigningKey(spell(sec1))];
    for (const key of keys) expect(privateKeyPem(key)).toBe(pkcs8);
    expect(parseForeignPublicKey(spell(publicKeyPem(ORG_KEY)))?.equals(createPublicKey(ORG_KEY))).toBe(true);
  });
});

test("parameters and the public key beside a private one are ignored", () => {
  expect(keyHash(parseSigningKey(PARAMETERS + sec1 + publicKeyPem(ORG_KEY)))).toBe(keyHash(ORG_KEY));
});

test("a compressed public key gets the hash of the usual encoding", () => {
  const { x = "", y = "" } = ORG_KEY.export({ format: "jwk" });
  const parity = (Buffer.from(y, "base64url").at(-1) ?? 0) & 1;
  const prefix = Buffer.from(`3039301306072a8648ce3d020106082a8648ce3d0301070322000${2 + parity}`, "hex");
  const key = parseForeignPublicKey(Buffer.concat([prefix, Buffer.from(x, "base64url")]).toString("base64"));
  expect(key && keyHash(key)).toBe(keyHash(ORG_KEY));
});

const locked = { format: "pem", cipher: "aes-256-cbc", passphrase: "x" } as const;
const pem = {
  publicKeyEncoding: { type: "spki", format: "pem" },
  privateKeyEncoding: { type: "pkcs8", format: "pem" },
} as const;

test.each([
  [/is encrypted/, ORG_KEY.export({ type: "pkcs8", ...locked })],
  [/is encrypted/, ORG_KEY.export({ type: "sec1", ...locked })],
  [/only a public key/, publicKeyPem(ORG_KEY)],
  [/several private keys/, pkcs8 + privateKeyPem(generatePrivateKey())],
  [/type secp256k1/, generateKeyPairSync("ec", { namedCurve: "secp256k1", ...pem }).privateKey],
  [/type ed25519/, generateKeyPairSync("ed25519", pem).privateKey],
  [/no private key/, pkcs8.slice(0, 120)],
  [/no private key/, ""],
])("a file that %s is refused", (cause, text) => {
  expect(() => parseSigningKey(String(text))).toThrow(cause);
});
