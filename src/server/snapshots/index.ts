import type { Subject } from "../subject.ts";
import { forgetOldDeletions } from "./deletions.ts";
import { routes } from "./routes.ts";
import { createSnapshotTables } from "./tables.ts";

export const subject: Subject = {
  name: "snapshots",
  migrations: [createSnapshotTables],
  routes,
  jobs: [forgetOldDeletions],
};
