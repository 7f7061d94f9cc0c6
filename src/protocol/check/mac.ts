import { createHmac, hash, hkdfSync } from "node:crypto";

const BLOCK = 64;
const DIGEST = 32;
const SHORT_TEXT = 1024;

/** A key, and its two padded blocks of RFC 2104, each with room for what is hashed after it. */
export interface MacKey {
  readonly bytes: Buffer;
  readonly inner: Buffer;
  readonly outer: Buffer;
}

export function deriveKey(ipcSecret: string, salt: string, info: string): MacKey {
  const bytes = Buffer.from(hkdfSync("sha256", ipcSecret, salt, info, DIGEST));
  const padded = (pad: number, room: number): Buffer => {
    const block = Buffer.alloc(BLOCK + room, pad);
    block.set(bytes.map((byte) => byte ^ pad));
    return block;
  };
  // A UTF-16 unit takes up to three bytes of UTF-8.
  return { bytes, inner: padded(0x36, 3 * SHORT_TEXT), outer: padded(0x5c, DIGEST) };
}

/**
 * HMAC-SHA256 in lower-case hex. An `Hmac` object for each message would be the largest cost of a check, so for
 * short texts the two hashes of HMAC are computed directly. A test checks that both methods give the same
 * result.
 */
export function macOf({ bytes, inner, outer }: MacKey, text: string): string {
  if (text.length > SHORT_TEXT) return createHmac("sha256", bytes).update(text).digest("hex");
  const end = BLOCK + inner.write(text, BLOCK);
  outer.write(hash("sha256", inner.subarray(0, end), "binary"), BLOCK, "binary");
  return hash("sha256", outer, "hex");
}

/** Compares in constant time. It avoids `timingSafeEqual`, which would allocate two buffers for every check. */
export function isMacOf(claimed: string, key: MacKey, text: string): boolean {
  const expected = macOf(key, text);
  let difference = claimed.length ^ expected.length;
  for (let at = 0; at < expected.length; at++) difference |= expected.charCodeAt(at) ^ claimed.charCodeAt(at);
  return difference === 0;
}

/** Appends a field to the text of a JSON object. `value` must not need escaping. */
export function withLastField(object: string, name: string, value: string): string {
  return `${object.slice(0, -1)},"${name}":"${value}"}`;
}
