import { join } from "node:path";
import { sql } from "kysely";
import { describe, expect, test } from "vitest";
import { resolveSettings } from "../../src/platform/settings/index.ts";
import { backUp } from "../../src/server/app/backup.ts";
import type { Context } from "../../src/server/runtime/context.ts";
import { describeOutage } from "../../src/server/store/outage.ts";
import { ENGINES, type TestServer, testServer } from "../support/server.ts";
import { temporaryDirectory } from "../support/temporary.ts";

function nodeWithShortLimits({ anotherNode, settings }: TestServer) {
  const { database_url } = settings.server;
  return anotherNode({ settings: resolveSettings({ server: { database_url, query_timeout: "500ms" } }) });
}

/** Keeps a transaction open until the returned function is called. */
function holdOpen(
  context: Context,
  lock: (context: Context) => Promise<unknown>,
): Promise<() => Promise<void>> {
  return new Promise((resolve) => {
    const ended: Promise<void> = context.forWorkload("maintenance").transaction(async (inner) => {
      await lock(inner);
      await new Promise<void>((end) => resolve(() => Promise.resolve(end()).then(() => ended)));
    });
  });
}

describe.each(ENGINES)("on %s", (engine) => {
  test("requests give up on a lock that is never released, and maintenance waits for it", async () => {
    const server = await testServer({ engine });
    const [{ context }, write] = [
      await nodeWithShortLimits(server),
      ({ db }: Context) =>
        db.updateTable("facts").set({ name: "epoch" }).where("name", "=", "epoch").execute(),
    ];
    const release = await holdOpen(server.context, write);
    const requests = Array.from({ length: 60 }, () => context.transaction(write).catch(describeOutage));
    const maintenance = context.forWorkload("maintenance").transaction(write);
    expect(new Set(await Promise.all(requests))).toEqual(new Set([expect.stringContaining("holds a lock")]));
    await release();
    expect(await maintenance).toMatchObject([{ numUpdatedRows: 1n }]);
  });
});

describe.runIf(ENGINES.includes("postgres"))("on PostgreSQL", () => {
  test("a slow statement is cancelled for a request, and not for the admin API", async () => {
    const { context } = await nodeWithShortLimits(await testServer({ engine: "postgres" }));
    const slow = ({ db }: Context) => sql`select pg_sleep(0.7)`.execute(db);
    await expect(slow(context.forWorkload("admin"))).resolves.toBeDefined();
    await expect(slow(context)).rejects.toMatchObject({ code: "57014" });
    await expect(context.transaction(slow)).rejects.toMatchObject({ code: "57014" });
  });

  test("a backup outlasts every limit of a request", async () => {
    const server = await testServer({ engine: "postgres" });
    const { context } = await nodeWithShortLimits(server);
    const release = await holdOpen(server.context, ({ db }) => sql`lock table census`.execute(db));
    const backup = backUp(context, join(temporaryDirectory(), "backup"), {
      withKey: false,
      overwrite: false,
    });
    const longWait = sql`select 1 from pg_stat_activity where query like '%census%' and wait_event_type = 'Lock'
      and query_start < now() - interval '3 seconds'`;
    await expect
      .poll(async () => (await longWait.execute(server.context.db)).rows, { interval: 200 })
      .toHaveLength(1);
    await release();
    await expect(backup).resolves.toMatchObject({ key_file: null });
  });
});
