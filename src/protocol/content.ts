/**
 * The `content` field of requests and replies, which delivers content keys from the server to a machine.
 *
 * A package's key has versions. Version 1 stands alone, because older agents and clients know no other. The later ones
 * form a hash chain: each gives the one before it, and none gives the next. So one key delivers all of them.
 */
import { createHmac } from "node:crypto";
import { isObject, type JsonObject, parseObject } from "../platform/json.ts";
import { isText } from "./shape.ts";

export const CONTENT_KEY = "CONTENT_KEY";

/** The length of the chain. Changing it would change every key. */
export const MAX_KEY_VERSION = 1000;

export type ContentReport = {
  /** Identifies the keys that a machine holds. The server computes it, and the machine only sends it back. */
  digest?: string;
  /** For each package whose key has been rotated: the newest version that the machine holds, and its `keyProof`. */
  versions?: Record<string, [version: number, proof: string]>;
};

/**
 * Sent when the machine's digest differs from that of the keys it should hold. `keys` is a JWE of
 * `encodeContentKeys`.
 */
export type ContentGrant = { keys: string };

export interface VersionedKey {
  version: number;
  key: Buffer;
}

export interface PackageKeys {
  first: Buffer;
  /** Set once the key has been rotated. */
  latest?: VersionedKey | undefined;
}

/** By package name. */
export type ContentKeys = ReadonlyMap<string, PackageKeys>;

export function isRotatedVersion(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 2 && (value as number) <= MAX_KEY_VERSION;
}

/** The keys of the chain from `latest` down to version `oldest`, which is at least 2. */
export function keyChain(latest: VersionedKey, oldest = 2): Buffer[] {
  const keys = [latest.key];
  for (let { version, key } = latest; version > oldest; version--) {
    key = createHmac("sha256", key).update("leasehold previous content key").digest();
    keys.push(key);
  }
  return keys;
}

/** Shows the server that a machine holds this key, without revealing it. */
export function keyProof(key: Buffer): string {
  return createHmac("sha256", key).update("leasehold content key proof").digest("hex").slice(0, 32);
}

/** Every version of a package's key, newest first. */
export function allVersions({ first, latest }: PackageKeys): Buffer[] {
  return [...(latest ? keyChain(latest) : []), first];
}

export function encodePackageKeys({ first, latest }: PackageKeys): JsonObject {
  return {
    key: first.toString("base64url"),
    latest: latest && { version: latest.version, key: latest.key.toString("base64url") },
  };
}

function decodeKey(text: unknown): Buffer | undefined {
  const key = Buffer.from(isText(text) ? text : "", "base64url");
  return key.length === 32 ? key : undefined;
}

export function decodePackageKeys({ key, latest }: JsonObject): PackageKeys | undefined {
  const first = decodeKey(key);
  if (!first || latest === undefined) return first && { first };
  if (!isObject(latest) || !isRotatedVersion(latest.version)) return undefined;
  const newest = decodeKey(latest.key);
  return newest && { first, latest: { version: latest.version, key: newest } };
}

export function encodeContentKeys(all: ContentKeys, digest: string): Buffer {
  const encoded = [...all].map(([name, keys]) => [name, encodePackageKeys(keys)] as const);
  const field = (which: string): JsonObject =>
    Object.fromEntries(encoded.map(([name, keys]) => [name, keys[which]]));
  return Buffer.from(JSON.stringify({ version: 1, digest, keys: field("key"), latest: field("latest") }));
}

export function decodeContentKeys(bytes: Buffer): { digest: string; keys: ContentKeys } | undefined {
  const { version, digest, keys, latest = {} } = parseObject(bytes.toString()) ?? {};
  if (version !== 1 || !isText(digest) || !isObject(keys) || !isObject(latest)) return undefined;
  const rotated = new Map(Object.entries(latest));
  const decoded = new Map<string, PackageKeys>();
  for (const [name, key] of Object.entries(keys)) {
    const ofPackage = decodePackageKeys({ key, latest: rotated.get(name) });
    if (!ofPackage) return undefined;
    decoded.set(name, ofPackage);
  }
  return { digest, keys: decoded };
}
