import { Postgres } from "../../test/support/postgres.ts";
import { measureFleet } from "../fleet/measure.ts";

export async function run(): Promise<void> {
  // Commits are synced, as in production. The memory and log size are those that the manual advises.
  const postgres = await Postgres.start([
    "shared_buffers=2GB",
    "max_wal_size=8GB",
    "maintenance_work_mem=512MB",
  ]);
  try {
    await measureFleet(async () => (await postgres.createDatabase()).url);
  } finally {
    await postgres.remove();
  }
}
