/** The Standard Webhooks scheme (https://www.standardwebhooks.com), which has a verifier in most languages. */

import { createHmac, randomBytes } from "node:crypto";
import { toSeconds } from "../../platform/duration.ts";
import type { Context } from "../runtime/context.ts";
import type { WebhookRow } from "./tables.ts";

const purpose = (id: string): string => `webhook ${id}`;

/** A signing key, as it is stored and as a receiver's library takes it. */
export function newSecret({ wrapper }: Context, id: string): { wrapped: string; shown: string } {
  const key = randomBytes(32);
  return { wrapped: wrapper.wrap(key, purpose(id)), shown: `whsec_${key.toString("base64")}` };
}

export function signingKeys({ wrapper, clock }: Context, webhook: WebhookRow): Buffer[] {
  const { id, secret, old_secret, old_secret_until } = webhook;
  const live = old_secret && clock.now() < (old_secret_until ?? 0) ? [secret, old_secret] : [secret];
  return live.map((wrapped) => wrapper.unwrap(wrapped, purpose(id)));
}

/** Signs with every key, so that a receiver can change over from an old secret without losing a message. */
export function signedHeaders(keys: Buffer[], id: string, body: string, now: number): Record<string, string> {
  const timestamp = String(toSeconds(now));
  const sign = (key: Buffer): string =>
    `v1,${createHmac("sha256", key).update(`${id}.${timestamp}.${body}`).digest("base64")}`;
  return { "webhook-id": id, "webhook-timestamp": timestamp, "webhook-signature": keys.map(sign).join(" ") };
}
