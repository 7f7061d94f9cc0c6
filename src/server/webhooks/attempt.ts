/** Makes one attempt at one delivery, and records the outcome. */
import { backoff } from "../../platform/backoff.ts";
import { SECOND } from "../../platform/duration.ts";
import { messageOf } from "../../platform/errors.ts";
import { VERSION } from "../../platform/version.ts";
import type { Context } from "../runtime/context.ts";
import { signedHeaders, signingKeys } from "./signing.ts";
import type { DeliveryRow, WebhookRow } from "./tables.ts";

const GONE = 410;

interface Failure {
  error: string;
  status?: number;
  /** The least wait that the receiver asked for. */
  retryAfter?: number;
}

/** Returns whether the receiver accepted the delivery. */
export async function attempt(
  context: Context,
  webhook: WebhookRow,
  delivery: DeliveryRow,
  signal: AbortSignal,
): Promise<boolean> {
  if (signal.aborted || !(await claim(context, delivery))) return false;
  const failure = await post(context, webhook, delivery, signal);
  const attempts = delivery.attempts + 1;
  const update = context.db.updateTable("webhook_deliveries").where("id", "=", delivery.id);
  if (failure) {
    // A manual retry may have come meanwhile. Its schedule must then stand.
    await update
      .set(afterFailure(context, failure, attempts - delivery.earlier_attempts, signal))
      .where("attempts", "=", attempts)
      .where("earlier_attempts", "=", delivery.earlier_attempts)
      .where("status", "=", "pending")
      .execute();
  } else {
    await update.set({ status: "delivered", last_error: null }).execute();
  }
  context.count("webhook", failure ? "failed" : "delivered");
  if (failure?.status === GONE) await pause(context, webhook);
  return failure === undefined;
}

/** Counts the attempt before it is made. No other node then makes it too, and a crash only delays the next. */
async function claim({ db, clock, settings }: Context, { id, attempts }: DeliveryRow): Promise<boolean> {
  const { numUpdatedRows } = await db
    .updateTable("webhook_deliveries")
    .set({ attempts: attempts + 1, due_at: clock.now() + 2 * settings.network.timeout })
    .where("id", "=", id)
    .where("attempts", "=", attempts)
    .executeTakeFirst();
  return numUpdatedRows > 0;
}

async function post(
  context: Context,
  webhook: WebhookRow,
  { message_id, body }: DeliveryRow,
  signal: AbortSignal,
): Promise<Failure | undefined> {
  try {
    const headers = {
      "content-type": "application/json",
      "user-agent": `Leasehold/${VERSION}`,
      ...signedHeaders(signingKeys(context, webhook), message_id, body, context.clock.now()),
    };
    // The reply's body is never kept, so a webhook cannot be used to read pages on the server's network.
    const reply = await context.transport({ method: "POST", url: webhook.url, headers, body, signal });
    const { status } = reply;
    if (status >= 200 && status < 300) return undefined;
    const error = `The receiver answered ${status}${status < 400 ? ", and redirects are not followed" : ""}.`;
    return {
      error,
      status,
      retryAfter: (Number.parseInt(String(reply.headers["retry-after"]), 10) || 0) * SECOND,
    };
  } catch (error) {
    return { error: messageOf(error).slice(0, 500) };
  }
}

function afterFailure(
  { clock, settings }: Context,
  { error, retryAfter = 0 }: Failure,
  attempts: number,
  stopping: AbortSignal,
): Partial<DeliveryRow> {
  const { retry_after: base, retry_cap: cap, attempts: most } = settings.webhooks;
  if (attempts >= most && !stopping.aborted) return { status: "failed", last_error: error };
  const wait = Math.max(
    backoff(attempts, { base, cap, jitter: 0.2 }, Math.random()),
    Math.min(retryAfter, cap),
  );
  return { due_at: clock.now() + wait, last_error: error };
}

function pause(server: Context, { id }: WebhookRow): Promise<void> {
  return server.transaction(async (context) => {
    const active = context.db.updateTable("webhooks").where("id", "=", id).where("status", "=", "active");
    const { numUpdatedRows } = await active.set({ status: "paused" }).executeTakeFirst();
    const details = { reason: `The receiver answered ${GONE}.` };
    if (numUpdatedRows > 0) await context.audit({ action: "webhook.paused", target: id, details });
  });
}
