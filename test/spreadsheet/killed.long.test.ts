import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { MINUTE } from "../../src/platform/duration.ts";
import { startLeasehold } from "../support/background.ts";
import { until } from "../support/child.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { ENGINES, testServer } from "../support/server.ts";

const ROWS = 3000;

test.each(ENGINES)("on %s, an import that is killed leaves none of its licences, or all", async (engine) => {
  const { dataDir, settings, context, clock, runJobs } = await testServer({
    engine,
    clock: new FakeClock(Date.now()),
  });
  const file = join(dataDir, "in.csv");
  const rows = Array.from({ length: ROWS }, (_, row) => `Customer ${row},pro,1,never`);
  writeFileSync(file, ["customer,packages,machines,expires", ...rows].join("\n"));
  const count = async (table: "licenses" | "task_batches") =>
    (
      await context.db
        .selectFrom(table)
        .select(({ fn }) => fn.countAll<number>().as("rows"))
        .executeTakeFirstOrThrow()
    ).rows;

  for (const table of ["task_batches", "licenses"] as const) {
    const env = { LEASEHOLD_SERVER_DATABASE_URL: settings.server.database_url };
    const command = startLeasehold(["license", "import", file, "--data-dir", dataDir], { env });
    await until(`rows in ${table}`, async () => (await count(table)) > 0);
    await command.stop("SIGKILL");
    const committed = await context.db
      .selectFrom("tasks")
      .select("id")
      .where("state", "=", "committed")
      .execute();
    await clock.advance(5 * MINUTE);
    await runJobs();
    expect(await count("licenses")).toBe(committed.length * ROWS);
  }
  expect(await count("licenses")).toBe(ROWS);
});
