/** Finds out whether a heartbeat would succeed on this node, by doing what one does. */

import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Context } from "../../runtime/context.ts";

/** Anyone may ask, so callers share a check, and checks are at least this many milliseconds apart. */
const INTERVAL = 200;

/** Returns a function that throws if the database cannot serve a heartbeat. */
export function readinessCheck(context: Context): () => Promise<void> {
  let running: Promise<void> | undefined;
  let lastStart = Number.NEGATIVE_INFINITY;
  const check = async (): Promise<void> => {
    await sleep(Math.max(0, lastStart + INTERVAL - performance.now()));
    lastStart = performance.now();
    await context.transaction(readAndWrite);
  };
  return () => {
    running ??= check().finally(() => {
      running = undefined;
    });
    return running;
  };
}

/** Only a write that is committed shows a full disk, a read-only database, or a standby that confirms nothing. */
async function readAndWrite({ db }: Context): Promise<void> {
  // The name is new each time, so that no node can make another wait.
  const name = `readiness ${randomUUID()}`;
  await db.selectFrom("licenses").select("id").where("id", "=", name).execute();
  await db.updateTable("machines").set({ revision: 0 }).where("id", "=", name).execute();
  await db.insertInto("jobs").values({ name, due_at: 0 }).execute();
  await db.deleteFrom("jobs").where("name", "=", name).execute();
}
