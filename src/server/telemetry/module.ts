import { DAY, MINUTE } from "../../platform/duration.ts";
import type { Job, ServerModule } from "../runtime/context.ts";
import { alertsFor, countDevices } from "./summary.ts";

const GAUGES = {
  active: "reported in the last day",
  deferring: "deferred a rekey in the last day",
  overdue: "reported an overdue rekey in the last day",
} as const;

/** Announces an alert once when it starts and once when it ends, in the log, the audit trail and webhooks. */
const announceAlerts: Job = {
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

export const telemetryModule: ServerModule = {
  jobs: [announceAlerts],
  retention: [
    { table: "telemetry_devices", column: "seen_at", keep: () => 30 * DAY },
    { table: "telemetry_counts", column: "day", keep: () => 90 * DAY },
  ],
  gauges: (["active", "deferring", "overdue"] as const).map((kind) => ({
    name: `database_devices_${kind}`,
    help: `Devices with a local database that ${GAUGES[kind]}.`,
    read: async (context) => (await countDevices(context))[kind],
  })),
};
