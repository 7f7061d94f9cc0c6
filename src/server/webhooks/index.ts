import type { Subject } from "../subject.ts";
import { deliveryRoutes } from "./delivery-routes.ts";
import { queueEvent } from "./outbox.ts";
import { sendWebhooks } from "./sender.ts";
import { createWebhookTables } from "./tables.ts";
import { webhookRoutes } from "./webhook-routes.ts";

export const subject: Subject = {
  name: "webhooks",
  migrations: [createWebhookTables],
  routes: [...webhookRoutes, ...deliveryRoutes],
  jobs: [sendWebhooks],
  retention: [
    { table: "webhook_deliveries", column: "created_at", keep: ({ webhooks }) => webhooks.retention },
  ],
  onEvent: queueEvent,
};
