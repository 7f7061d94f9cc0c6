import type { Generated, Selectable } from "kysely";
import type { Tables } from "../store/store.ts";

export const DELIVERY_STATUSES = ["pending", "delivered", "failed"] as const;

declare module "../store/store.ts" {
  interface Tables {
    webhooks: {
      id: string;
      url: string;
      /** Patterns, with spaces between them. */
      events: string;
      status: "active" | "paused";
      /** Wrapped, as is the one before it. */
      secret: string;
      old_secret: string | null;
      old_secret_until: number | null;
      created_at: number;
    };
    webhook_deliveries: {
      id: Generated<number>;
      webhook_id: string;
      /** Random, because a counter would repeat after a restore and receivers drop what they have seen. */
      message_id: string;
      type: string;
      target: string | null;
      body: string;
      status: (typeof DELIVERY_STATUSES)[number];
      attempts: number;
      /** How many of the attempts came before the last manual retry. The limit and the backoff ignore these. */
      earlier_attempts: Generated<number>;
      created_at: number;
      due_at: number;
      last_error: string | null;
    };
  }
}

export type WebhookRow = Tables["webhooks"];
export type DeliveryRow = Selectable<Tables["webhook_deliveries"]>;
