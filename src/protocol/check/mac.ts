import { createHmac, createSecretKey, hkdfSync, type KeyObject } from "node:crypto";

export function deriveKey(ipcSecret: string, salt: string, info: string): KeyObject {
  return createSecretKey(Buffer.from(hkdfSync("sha256", ipcSecret, salt, info, 32)));
}

/** HMAC-SHA256 in lower-case hex. */
export function macOf(key: KeyObject, text: string): string {
  return createHmac("sha256", key).update(text).digest("hex");
}

/** Takes the same time wherever the two differ. `timingSafeEqual` would cost two buffers for every check. */
export function isMacOf(claimed: string, key: KeyObject, text: string): boolean {
  const expected = macOf(key, text);
  let difference = claimed.length ^ expected.length;
  for (let at = 0; at < expected.length; at++) difference |= expected.charCodeAt(at) ^ claimed.charCodeAt(at);
  return difference === 0;
}

/** The text of a JSON object, with one more field in last place. `value` must need no escaping. */
export function withLastField(object: string, name: string, value: string): string {
  return `${object.slice(0, -1)},"${name}":"${value}"}`;
}
