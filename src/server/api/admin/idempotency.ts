import { DAY } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import { sha256 } from "../../../platform/hash.ts";
import type { Principal } from "../../auth/principals.ts";
import { seesKeys } from "../../auth/principals.ts";
import type { Context, Retention } from "../../runtime/context.ts";
import { lockName } from "../../store/store.ts";
import { header, type Reply, type Request } from "../route.ts";

declare module "../../store/store.ts" {
  interface Tables {
    idempotency_keys: { key: string; request_hash: string; reply: string; created_at: number };
  }
}

/**
 * Runs `work` once per `Idempotency-Key`, and answers a repeat with the first reply. The key is stored in
 * the work's own transaction, so it is stored if and only if the work is.
 */
export async function withIdempotencyKey(
  context: Context,
  principal: Principal,
  request: Request,
  work: () => Promise<Reply>,
): Promise<Reply> {
  const given = header(request, "idempotency-key");
  if (given === undefined) return work();
  if (!/^[ -~]{1,255}$/.test(given)) {
    throw new LeaseholdError("BAD_REQUEST", "An Idempotency-Key is 1 to 255 printable ASCII characters.");
  }
  // Keys are not kept per token, because a retry must still be recognised after the caller's token was replaced.
  const key = sha256(given);
  const purpose = `idempotency-key ${key}`;
  const sent = [request.method, request.path, request.query, request.body];
  // A stored reply may hold licence keys, so it is never replayed to a token that must not see them.
  const request_hash = sha256(JSON.stringify(seesKeys(principal) ? sent : [...sent, "keys hidden"]));
  const { db, wrapper, clock } = context;
  await lockName(context, purpose);
  const earlier = await db
    .selectFrom("idempotency_keys")
    .selectAll()
    .where("key", "=", key)
    .executeTakeFirst();
  if (earlier?.request_hash === request_hash) {
    const reply: Reply = JSON.parse(wrapper.unwrap(earlier.reply, purpose).toString());
    return { ...reply, headers: { "idempotent-replayed": "true" } };
  }
  if (earlier) {
    throw new LeaseholdError("IDEMPOTENCY_CONFLICT", "This idempotency key was used for another request.", {
      remedy: "Repeat the first request exactly, or use a new key.",
    });
  }
  const reply = await work();
  // The reply is encrypted, since it may hold a new token or secret.
  const row = { key, request_hash, reply: wrapper.wrap(JSON.stringify(reply), purpose) };
  await db
    .insertInto("idempotency_keys")
    .values({ ...row, created_at: clock.now() })
    .execute();
  return reply;
}

export const IDEMPOTENCY_RETENTION: Retention = {
  table: "idempotency_keys",
  column: "created_at",
  keep: () => 30 * DAY,
};
