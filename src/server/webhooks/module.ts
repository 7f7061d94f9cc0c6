import type { ServerModule } from "../subject.ts";
import { deliveryRoutes } from "./deliveries.ts";
import { webhookRoutes } from "./operations.ts";
import { queueEvent } from "./outbox.ts";
import { sendWebhooks } from "./sender.ts";
import { createWebhookTables } from "./tables.ts";

export const subject: ServerModule = {
  name: "webhooks",
  migrations: [createWebhookTables],
  routes: [...webhookRoutes, ...deliveryRoutes],
  jobs: [sendWebhooks],
  retention: [
    { table: "webhook_deliveries", column: "created_at", keep: ({ webhooks }) => webhooks.retention },
  ],
  onEvent: queueEvent,
};
