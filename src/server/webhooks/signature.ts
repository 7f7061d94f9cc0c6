/** The Standard Webhooks scheme (https://www.standardwebhooks.com), which has a verifier in most languages. */
import { createHmac } from "node:crypto";
import { toSeconds } from "../../platform/duration.ts";

/** Signs with every key, so that a receiver can change over from an old secret without losing a message. */
export function signedHeaders(keys: Buffer[], id: string, body: string, now: number): Record<string, string> {
  const timestamp = String(toSeconds(now));
  const sign = (key: Buffer): string =>
    `v1,${createHmac("sha256", key).update(`${id}.${timestamp}.${body}`).digest("base64")}`;
  return { "webhook-id": id, "webhook-timestamp": timestamp, "webhook-signature": keys.map(sign).join(" ") };
}
