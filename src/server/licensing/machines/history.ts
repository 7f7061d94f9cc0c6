/** What has happened to a machine, in sentences for the support desk. */
import type { Generated } from "kysely";
import type { JsonObject } from "../../../platform/json.ts";
import type { Context } from "../../runtime/context.ts";
import type { Store } from "../../store/store.ts";
import type { License } from "../licenses/license.ts";
import { iso } from "../licenses/views.ts";
import type { Machine } from "./machine.ts";
import type { MachineDetail } from "./views.ts";

declare module "../../store/store.ts" {
  interface Tables {
    machine_history: {
      id: Generated<number>;
      machine_id: string;
      at: number;
      event: string;
      message: string;
    };
  }
}

const MAX_KEPT = 100;

export interface HistoryEntry {
  event: string;
  message: string;
  /** Who else hears of it, as `machine.<event>`: webhooks, or the audit trail too. */
  reach?: "webhooks" | "audit";
  details?: JsonObject;
}

/** Floating seats are taken and given back all day, which would fill the audit trail. */
export function reachOfSeatEvents({ reclaim_after_seconds }: License): HistoryEntry["reach"] {
  return reclaim_after_seconds === null ? "audit" : "webhooks";
}

export async function recordHistory(
  context: Context,
  machine: Machine,
  license: License,
  note: HistoryEntry,
): Promise<void> {
  const { db, clock } = context;
  const { event, message, reach } = note;
  await db
    .insertInto("machine_history")
    .values({ machine_id: machine.id, at: clock.now(), event, message })
    .execute();
  const own = db.selectFrom("machine_history").select("id").where("machine_id", "=", machine.id);
  await db
    .deleteFrom("machine_history")
    .where("machine_id", "=", machine.id)
    .where("id", "<=", own.orderBy("id", "desc").limit(1).offset(MAX_KEPT))
    .execute();
  if (!reach) return;
  const { license_key, customer } = license;
  const details = { license_key, customer, label: machine.label, message, ...note.details };
  const entry = { action: `machine.${event}`, target: machine.id, licenseId: license.id, details };
  await (reach === "audit" ? context.audit(entry) : context.emit(entry));
}

/** Newest first. */
export async function historyOf({ db }: Store, machineId: string): Promise<MachineDetail["history"]> {
  const query = db.selectFrom("machine_history").selectAll().where("machine_id", "=", machineId);
  const rows = await query.orderBy("id", "desc").execute();
  return rows.map(({ at, event, message }) => ({ at: iso(at), event, message }));
}
