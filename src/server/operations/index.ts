import type { Subject } from "../subject.ts";
import { createFacts } from "./facts.ts";
import { createJobs } from "./jobs.ts";
import { retentionJob } from "./retention.ts";

export const subject: Subject = {
  name: "operations",
  migrations: [createFacts, createJobs],
  jobs: [retentionJob],
};
