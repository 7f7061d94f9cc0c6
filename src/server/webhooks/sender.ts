/** Empties the outbox. Each webhook is sent to independently, so a receiver that hangs delays no other. */
import { setMaxListeners } from "node:events";
import { SECOND } from "../../platform/duration.ts";
import { messageOf } from "../../platform/errors.ts";
import type { Context, Job } from "../runtime/context.ts";
import { attempt } from "./attempt.ts";
import type { DeliveryRow } from "./tables.ts";

const POLL = 2 * SECOND;
/** The most requests that one receiver gets at once. */
const BATCH = 8;

export const sendWebhooks: Job = {
  name: "webhooks",
  every: POLL,
  async run(context, signal) {
    // Every request in flight listens for the node to stop.
    setMaxListeners(0, signal);
    const senders = new Map<string, Promise<unknown>>();
    try {
      do {
        for (const { id } of await context.db.selectFrom("webhooks").select("id").execute()) {
          if (senders.has(id)) continue;
          const sender = drain(context, id, signal)
            .catch((error) => context.log("warn", "A webhook failed", { id, error: messageOf(error) }))
            .then(() => senders.delete(id));
          senders.set(id, sender);
        }
      } while (!(await endsWithinPoll(context, Promise.all(senders.values()))) && !signal.aborted);
    } finally {
      await Promise.all(senders.values());
    }
  },
};

function endsWithinPoll({ clock }: Context, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const cancel = clock.after(POLL, () => resolve(false));
    work.finally(cancel).then(() => resolve(true));
  });
}

/** Stops at a batch of which nothing got through: a receiver that is down is not sent its whole backlog. */
async function drain(context: Context, id: string, signal: AbortSignal): Promise<void> {
  for (let progress = true; progress; ) {
    const webhook = await context.db
      .selectFrom("webhooks")
      .selectAll()
      .where("id", "=", id)
      .executeTakeFirst();
    if (webhook?.status !== "active") return;
    const batch = firstOfEachTarget(await dueDeliveries(context, id));
    const accepted = await Promise.all(batch.map((delivery) => attempt(context, webhook, delivery, signal)));
    progress = accepted.includes(true);
  }
}

function dueDeliveries({ db, clock }: Context, id: string): Promise<DeliveryRow[]> {
  return db
    .selectFrom("webhook_deliveries")
    .selectAll()
    .where("webhook_id", "=", id)
    .where("status", "=", "pending")
    .where("due_at", "<=", clock.now())
    .orderBy("due_at")
    .orderBy("id")
    .limit(BATCH)
    .execute();
}

/** Sent together, "suspended" and "resumed" for one licence could overtake each other. */
function firstOfEachTarget(due: DeliveryRow[]): DeliveryRow[] {
  return due.filter((delivery) => due.find(({ target }) => target === delivery.target) === delivery);
}
