/** All are for owners: a webhook's URL is often a credential, and it makes the server call any address. */

import { randomBytes } from "node:crypto";
import { z } from "zod";
import { DAY } from "../../platform/duration.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { isHttpUrl } from "../../platform/settings/kinds.ts";
import { readOperation, writeOperation } from "../auth/operation.ts";
import type { AuditEntry, Context } from "../runtime/context.ts";
import { lockName } from "../store/store.ts";
import { newSecret } from "./signing.ts";
import type { WebhookRow } from "./tables.ts";
import { describeWebhook, findWebhook, type Webhook, webhookView, webhookWithSecret } from "./views.ts";

const MAX_WEBHOOKS = 20;
const OLD_SECRET_LIFE = DAY;

const url = z
  .string()
  .trim()
  .max(2000)
  .refine(isHttpUrl, { error: "It must be an http:// or https:// URL", abort: true })
  .refine(
    (text) => !new URL(text).username && !new URL(text).password,
    "It must not hold a name or password",
  );

const events = z
  .array(
    z
      .string()
      .max(100)
      .regex(/^(\*|[a-z_]+(\.[a-z_]+)*\.(\*|[a-z_]+))$/, "It must be like license.issued, license.* or *"),
  )
  .min(1)
  .max(50);

const byId = z.strictObject({ id: z.string() });

/** The trail is open to every role, so it names the host alone. */
function audited(action: string): (input: unknown, webhook: Webhook) => AuditEntry {
  return (_input, { id, url, events, status }) => ({
    action,
    target: id,
    details: { host: new URL(url).host, events, status },
  });
}

async function change(context: Context, row: WebhookRow, changes: Partial<WebhookRow>): Promise<Webhook> {
  // Setting the id keeps the statement valid when there is nothing else to set.
  await context.db
    .updateTable("webhooks")
    .set({ id: row.id, ...changes })
    .where("id", "=", row.id)
    .execute();
  return describeWebhook(context, await findWebhook(context, row.id));
}

export const listWebhooks = readOperation({
  summary: "List the webhooks",
  scopes: ["webhooks:manage"],
  input: z.strictObject({}),
  output: z.object({ items: z.array(webhookView) }),
  async run(context) {
    const rows = await context.db
      .selectFrom("webhooks")
      .selectAll()
      .orderBy("created_at")
      .orderBy("id")
      .execute();
    return { items: await Promise.all(rows.map((row) => describeWebhook(context, row))) };
  },
});

export const showWebhook = readOperation({
  summary: "Show a webhook",
  scopes: ["webhooks:manage"],
  input: byId,
  output: webhookView,
  run: async (context, { id }) => describeWebhook(context, await findWebhook(context, id)),
});

export const addWebhook = writeOperation({
  summary: "Add a webhook, whose secret is shown only this once",
  scopes: ["webhooks:manage"],
  input: z.strictObject({ url, events: events.default(["*"]) }),
  output: webhookWithSecret,
  async run(context, input) {
    await lockName(context, "webhooks");
    if ((await context.db.selectFrom("webhooks").select("id").execute()).length >= MAX_WEBHOOKS) {
      throw new LeaseholdError("CONFLICT", `The server has ${MAX_WEBHOOKS} webhooks, the most it allows.`, {
        remedy: "Remove one first.",
      });
    }
    const id = `wh_${randomBytes(6).toString("hex")}`;
    const { wrapped, shown } = newSecret(context, id);
    const fields = { id, url: input.url, events: input.events.join(" "), secret: wrapped };
    await context.db
      .insertInto("webhooks")
      .values({ ...fields, status: "active", created_at: context.clock.now() })
      .execute();
    return { ...(await describeWebhook(context, await findWebhook(context, id))), secret: shown };
  },
  audit: audited("webhook.added"),
});

export const updateWebhook = writeOperation({
  summary: "Change, pause or resume a webhook",
  scopes: ["webhooks:manage"],
  input: byId.extend(z.object({ url, events, status: webhookView.shape.status }).partial().shape),
  output: webhookView,
  run: async (context, { id, url, events, status }) =>
    change(context, await findWebhook(context, id), { url, events: events?.join(" "), status }),
  audit: audited("webhook.updated"),
});

export const rotateWebhookSecret = writeOperation({
  summary: "Give a webhook a new secret. The old one also signs for a day",
  scopes: ["webhooks:manage"],
  input: byId,
  output: webhookWithSecret,
  async run(context, { id }) {
    await lockName(context, "webhooks");
    const row = await findWebhook(context, id);
    const { wrapped, shown } = newSecret(context, id);
    const old = { old_secret: row.secret, old_secret_until: context.clock.now() + OLD_SECRET_LIFE };
    return { ...(await change(context, row, { secret: wrapped, ...old })), secret: shown };
  },
  audit: audited("webhook.rotated"),
});

export const removeWebhook = writeOperation({
  summary: "Remove a webhook and its deliveries",
  scopes: ["webhooks:manage"],
  input: byId,
  output: webhookView,
  async run(context, { id }) {
    const webhook = await describeWebhook(context, await findWebhook(context, id));
    await context.db.deleteFrom("webhooks").where("id", "=", id).execute();
    await context.db.deleteFrom("webhook_deliveries").where("webhook_id", "=", id).execute();
    return webhook;
  },
  audit: audited("webhook.removed"),
});
