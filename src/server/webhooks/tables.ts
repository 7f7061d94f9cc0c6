import type { Generated } from "kysely";
import { createTableWithId, type Migration } from "../store/store.ts";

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
      created_at: number;
      due_at: number;
      last_error: string | null;
    };
  }
}

export const createWebhookTables: Migration = async (store) => {
  const { schema } = store.db;
  await schema
    .createTable("webhooks")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("url", "text", (column) => column.notNull())
    .addColumn("events", "text", (column) => column.notNull())
    .addColumn("status", "text", (column) => column.notNull())
    .addColumn("secret", "text", (column) => column.notNull())
    .addColumn("old_secret", "text")
    .addColumn("old_secret_until", "bigint")
    .addColumn("created_at", "bigint", (column) => column.notNull())
    .execute();

  // No foreign key: removing a webhook must not fail the activation that is queueing an event for it.
  await createTableWithId(store, "webhook_deliveries")
    .addColumn("webhook_id", "text", (column) => column.notNull())
    .addColumn("message_id", "text", (column) => column.notNull())
    .addColumn("type", "text", (column) => column.notNull())
    .addColumn("target", "text")
    .addColumn("body", "text", (column) => column.notNull())
    .addColumn("status", "text", (column) => column.notNull())
    .addColumn("attempts", "integer", (column) => column.notNull())
    .addColumn("created_at", "bigint", (column) => column.notNull())
    .addColumn("due_at", "bigint", (column) => column.notNull())
    .addColumn("last_error", "text")
    .execute();
  const indexes = {
    due: ["webhook_id", "status", "due_at"],
    list: ["webhook_id", "id"],
    age: ["created_at"],
  };
  for (const [name, columns] of Object.entries(indexes)) {
    await schema
      .createIndex(`webhook_deliveries_${name}`)
      .on("webhook_deliveries")
      .columns(columns)
      .execute();
  }
};
