import { MINUTE } from "../../platform/duration.ts";
import type { Job } from "../runtime/context.ts";
import { alertsFor, countDevices } from "./summary.ts";

/** Announces an alert once when it starts and once when it ends, in the log, the audit trail and webhooks. */
export const announceAlerts: Job = {
  name: "rekey alerts",
  every: 5 * MINUTE,
  async run(server) {
    const alerts = alertsFor(await countDevices(server));
    const raised = await server.db.selectFrom("telemetry_alerts").select("name").execute();
    for (const { name, firing, ...details } of alerts) {
      if (firing === raised.some((row) => row.name === name)) continue;
      await server.transaction(async (context) => {
        const { db, clock } = context;
        if (firing)
          await db.insertInto("telemetry_alerts").values({ name, raised_at: clock.now() }).execute();
        else await db.deleteFrom("telemetry_alerts").where("name", "=", name).execute();
        await context.audit({ action: firing ? "alert.raised" : "alert.cleared", target: name, details });
      });
      server.log(firing ? "warn" : "info", firing ? "alert raised" : "alert cleared", {
        alert: name,
        ...details,
      });
    }
  },
};
