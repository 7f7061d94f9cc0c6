import { DAY } from "../../platform/duration.ts";
import type { ServerModule } from "../runtime/context.ts";
import { announceAlerts } from "./alerts.ts";
import { countDevices } from "./summary.ts";

const GAUGES = {
  active: "reported in the last day",
  deferring: "deferred a rekey in the last day",
  overdue: "reported an overdue rekey in the last day",
} as const;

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
