import { createFacts } from "../runtime/facts.ts";
import { retentionJob } from "../runtime/retention.ts";
import { createJobs } from "../runtime/scheduler.ts";
import type { ServerModule } from "../subject.ts";
import { confirmClock, recordTime } from "../system/clock.ts";
import { showStatus } from "../system/status.ts";

export const subject: ServerModule = {
  name: "operations",
  migrations: [createFacts, createJobs],
  routes: [showStatus, confirmClock],
  jobs: [recordTime, retentionJob],
};
