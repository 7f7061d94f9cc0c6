import { routes } from "../api/device/accounts.ts";
import type { ServerModule } from "../subject.ts";
import { forgetOldDeletions } from "./deletions.ts";
import { createSnapshotTables } from "./tables.ts";

export const subject: ServerModule = {
  name: "snapshots",
  migrations: [createSnapshotTables],
  routes,
  jobs: [forgetOldDeletions],
};
