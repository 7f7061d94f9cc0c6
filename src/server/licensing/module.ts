import { DAY } from "../../platform/duration.ts";
import { createMachineRecords, createMachines } from "../machines/tables.ts";
import type { ServerModule } from "../subject.ts";
import { machineRoutes } from "./machines/operations.ts";
import { forgetJob, reclaimJob } from "./seats/reclaim.ts";
import { YEAR } from "./seats/transfers.ts";

export const subject: ServerModule = {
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
