/** Webhooks and their deliveries as the admin API shows them. */
import { z } from "zod";
import { LeaseholdError } from "../../platform/errors.ts";
import type { Context } from "../runtime/context.ts";
import type { DeliveryRow, WebhookRow } from "./tables.ts";
import { DELIVERY_STATUSES } from "./tables.ts";

export const webhookView = z.object({
  id: z.string(),
  url: z.string(),
  events: z.array(z.string()),
  status: z.enum(["active", "paused"]),
  created_at: z.iso.datetime(),
  pending: z.number().describe("Deliveries that are still to be sent."),
  failed: z.number().describe("Deliveries that were given up."),
});

export const webhookWithSecret = webhookView.extend({ secret: z.string() });

export const deliveryView = z.object({
  message_id: z.string(),
  type: z.string(),
  target: z.string().nullable(),
  status: z.enum(DELIVERY_STATUSES),
  attempts: z.number(),
  created_at: z.iso.datetime(),
  next_attempt_at: z.iso.datetime().nullable(),
  last_error: z.string().nullable(),
});

export type Webhook = z.output<typeof webhookView>;
export type WebhookWithSecret = z.output<typeof webhookWithSecret>;
export type Delivery = z.output<typeof deliveryView>;

export async function findWebhook({ db }: Context, id: string): Promise<WebhookRow> {
  const row = await db.selectFrom("webhooks").selectAll().where("id", "=", id).executeTakeFirst();
  if (row) return row;
  throw new LeaseholdError("NOT_FOUND", "There is no webhook with that id.", {
    remedy: "`leasehold webhook list` shows the ids.",
  });
}

export async function describeWebhook({ db }: Context, row: WebhookRow): Promise<Webhook> {
  const { id, url, status } = row;
  const counts = await db
    .selectFrom("webhook_deliveries")
    .select(({ fn }) => ["status", fn.countAll<number>().as("count")])
    .where("webhook_id", "=", id)
    .where("status", "in", ["pending", "failed"])
    .groupBy("status")
    .execute();
  const count = (wanted: string): number => counts.find((group) => group.status === wanted)?.count ?? 0;
  const created_at = new Date(row.created_at).toISOString();
  return {
    id,
    url,
    events: row.events.split(" "),
    status,
    created_at,
    pending: count("pending"),
    failed: count("failed"),
  };
}

export function describeDelivery(row: DeliveryRow): Delivery {
  return {
    ...row,
    created_at: new Date(row.created_at).toISOString(),
    next_attempt_at: row.status === "pending" ? new Date(row.due_at).toISOString() : null,
  };
}
