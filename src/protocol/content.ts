/** The `content` field of requests and replies, which delivers content keys from the server to a machine. */
import { isObject, parseObject } from "../platform/json.ts";
import { isText } from "./shape.ts";

export const CONTENT_KEY = "CONTENT_KEY";

/** Identifies the keys that a machine holds. The server computes the digest, and the machine only sends it back. */
export type ContentReport = { digest?: string };

/**
 * Sent when the machine's digest differs from that of the keys it should hold. `keys` is a JWE of
 * `encodeContentKeys`.
 */
export type ContentGrant = { keys: string };

/** Content keys by package name. */
export type ContentKeys = ReadonlyMap<string, Buffer>;

export function encodeContentKeys(keys: ContentKeys, digest: string): Buffer {
  const entries = [...keys].map(([name, key]) => [name, key.toString("base64url")]);
  return Buffer.from(JSON.stringify({ version: 1, digest, keys: Object.fromEntries(entries) }));
}

export function decodeContentKeys(bytes: Buffer): { digest: string; keys: ContentKeys } | undefined {
  const { version, digest, keys } = parseObject(bytes.toString()) ?? {};
  if (version !== 1 || !isText(digest) || !isObject(keys)) return undefined;
  const decoded = new Map<string, Buffer>();
  for (const [name, text] of Object.entries(keys)) {
    const key = Buffer.from(isText(text) ? text : "", "base64url");
    if (key.length !== 32) return undefined;
    decoded.set(name, key);
  }
  return { digest, keys: decoded };
}
