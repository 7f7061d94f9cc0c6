import { DAY } from "../../platform/duration.ts";
import type { Subject } from "../subject.ts";
import { forgetJob, reclaimJob } from "./reclaim.ts";
import { machineRoutes } from "./routes.ts";
import { createMachineRecords, createMachines } from "./tables.ts";
import { YEAR } from "./transfers.ts";

export const subject: Subject = {
  name: "machines",
  migrations: [createMachines, createMachineRecords],
  routes: machineRoutes,
  jobs: [reclaimJob, forgetJob],
  retention: [
    { table: "refusals", column: "at", keep: () => 90 * DAY },
    { table: "transfers", column: "at", keep: () => YEAR },
    { table: "trial_marks", column: "started_at", keep: () => 5 * YEAR },
  ],
};
