import type { Subject } from "../subject.ts";
import { createFacts } from "./facts.ts";
import { createJobs } from "./jobs.ts";
import { retentionJob } from "./retention.ts";
import { showStatus } from "./status.ts";
import { confirmClock, recordTime } from "./time.ts";

export const subject: Subject = {
  name: "operations",
  migrations: [createFacts, createJobs],
  routes: [showStatus, confirmClock],
  jobs: [recordTime, retentionJob],
};
