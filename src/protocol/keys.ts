import { createPublicKey, generateKeyPairSync, type KeyObject, sign, verify } from "node:crypto";
import { sha256 } from "../platform/hash.ts";

export function generatePrivateKey(): KeyObject {
  return generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;
}

/** Undefined unless the text is a P-256 public key in PEM form. */
export function parsePublicKey(pem: unknown): KeyObject | undefined {
  if (typeof pem !== "string" || pem.length > 1024 || !pem.includes("BEGIN PUBLIC KEY")) return undefined;
  try {
    const key = createPublicKey(pem);
    return key.asymmetricKeyDetails?.namedCurve === "prime256v1" ? key : undefined;
  } catch {
    return undefined;
  }
}

function publicHalf(key: KeyObject): KeyObject {
  return key.type === "private" ? createPublicKey(key) : key;
}

export function publicKeyPem(key: KeyObject): string {
  return publicHalf(key).export({ type: "spki", format: "pem" }).toString();
}

export function privateKeyPem(key: KeyObject): string {
  return key.export({ type: "pkcs8", format: "pem" }).toString();
}

const hashes = new WeakMap<KeyObject, string>();

/** SHA-256 of the public key in DER form. */
export function keyHash(key: KeyObject): string {
  const hash = hashes.get(key) ?? sha256(publicHalf(key).export({ type: "spki", format: "der" }));
  hashes.set(key, hash);
  return hash;
}

export function keyId(key: KeyObject): string {
  return keyHash(key).slice(0, 16);
}

/** ECDSA with SHA-256, in DER, as base64url. */
export function signText(text: string, privateKey: KeyObject): string {
  return sign("sha256", Buffer.from(text), privateKey).toString("base64url");
}

export function isSignedBy(text: string, signature: string, publicKey: KeyObject): boolean {
  return verify("sha256", Buffer.from(text), publicKey, Buffer.from(signature, "base64url"));
}
