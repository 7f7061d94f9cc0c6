import { randomBytes } from "node:crypto";
import type { Context } from "../runtime/context.ts";
import type { Tables } from "../store/store.ts";

export type WebhookRow = Tables["webhooks"];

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
