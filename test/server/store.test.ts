import { open } from "node:fs/promises";
import { join } from "node:path";
import { sql } from "kysely";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { resolveSettings } from "../../src/platform/settings/index.ts";
import type { Context } from "../../src/server/runtime/context.ts";
import { migrate } from "../../src/server/store/migrate.ts";
import { openStore } from "../../src/server/store/open.ts";
import { isOutage } from "../../src/server/store/outage.ts";
import { prepared } from "../../src/server/store/prepared.ts";
import type { MigrationStep } from "../../src/server/store/store.ts";
import { ENGINES, temporaryDatabase, testServer } from "../support/server.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const insert = ({ db }: Context, name: string, due_at = 0) =>
  db.insertInto("jobs").values({ name, due_at }).execute();
const rows = ({ db }: Context) => db.selectFrom("jobs").selectAll().orderBy("name").execute();

test("SQLite acknowledges a write only after a sync of its log that began later", async () => {
  const { context, dataDir } = await testServer();
  const log = await open(join(dataDir, "server.db-wal"));
  const finishes: (() => void)[] = [];
  const sync = vi.spyOn(Object.getPrototypeOf(log), "datasync");
  sync.mockImplementation(() => new Promise<void>((resolve) => finishes.push(resolve)));
  onTestFinished(() => sync.mockRestore());
  const acknowledged: string[] = [];
  const write = (name: string) => insert(context, name).then(() => acknowledged.push(name));

  void write("a");
  await expect.poll(() => finishes.length).toBe(1);
  const later = Promise.all([write("b"), write("c")]);
  await expect.poll(async () => (await rows(context)).length).toBe(3);
  expect(acknowledged).toEqual([]);
  finishes[0]();
  await expect.poll(() => finishes.length).toBe(2);
  expect(acknowledged).toEqual(["a"]);
  finishes[1]();
  await later;
  await log.close();
});

describe.each(ENGINES)("the store on %s", (engine) => {
  test("a failed transaction undoes its own writes, and not those of its neighbours", async () => {
    const { context } = await testServer({ engine });
    const failing = context.transaction(async (inner) => {
      await insert(inner, "b");
      await insert(inner, "b");
    });
    const results = await Promise.allSettled([insert(context, "a"), failing, insert(context, "c", 2 ** 50)]);
    expect(results.map(({ status }) => status)).toEqual(["fulfilled", "rejected", "fulfilled"]);
    expect(await rows(context)).toEqual([
      { name: "a", due_at: 0 },
      { name: "c", due_at: 2 ** 50 },
    ]);
  });

  test("a locked row loses no update across nodes", async () => {
    const server = await testServer({ engine });
    const nodes = [server.context, (await server.anotherNode()).context];
    await insert(server.context, "counter");
    const increment = (context: Context) =>
      context.transaction(async ({ db }) => {
        const { due_at } = await db.selectFrom("jobs").selectAll().forUpdate().executeTakeFirstOrThrow();
        await db
          .updateTable("jobs")
          .set({ due_at: due_at + 1 })
          .execute();
      });
    await Promise.all(Array.from({ length: 40 }, (_, index) => increment(nodes[index % 2])));
    expect(await rows(nodes[1])).toEqual([{ name: "counter", due_at: 40 }]);
  });

  test("a write is visible to another node as soon as it is acknowledged", async () => {
    const server = await testServer({ engine });
    const other = await server.anotherNode();
    await insert(server.context, "a");
    expect(await rows(other.context)).toHaveLength(1);
  });

  test("a prepared query takes new values each time", async () => {
    const { context } = await testServer({ engine });
    const find = prepared((db, values: { name: string }) =>
      db.selectFrom("jobs").select("due_at").where("name", "=", values.name).where("due_at", ">", 0),
    );
    await Promise.all([insert(context, "a", 1), insert(context, "b", 2)]);
    expect((await find(context, { name: "a" })).rows).toEqual([{ due_at: 1 }]);
    expect((await find(context, { name: "b" })).rows).toEqual([{ due_at: 2 }]);
  });

  test("migrations run once among racing nodes, fail whole, and refuse an older release", async () => {
    const database_url = engine === "postgres" ? await temporaryDatabase() : undefined;
    const place = [
      temporaryDirectory(),
      resolveSettings({ server: { database_url } }).server,
      "maintenance",
    ] as const;
    const stores = [await openStore(...place), await openStore(...place), await openStore(...place)];
    const step = (version: number, text: string): MigrationStep => ({
      subject: "t",
      version,
      run: async ({ db }) => void (await sql.raw(text).execute(db)),
    });
    const migrations = [step(1, "create table t (n integer)"), step(2, "insert into t values (1)")];
    await Promise.all(stores.map((store) => migrate(store, migrations)));

    const broken = [...migrations, step(3, "insert into t values (2)"), step(4, "nonsense")];
    await expect(migrate(stores[0], broken)).rejects.toThrow(/syntax/);
    expect((await sql`select n from t`.execute(stores[1].db)).rows).toEqual([{ n: 1 }]);
    await expect(migrate(stores[2], migrations.slice(0, 1))).rejects.toMatchObject({
      code: "UNSUPPORTED_VERSION",
    });
    await Promise.all(stores.map(({ db }) => db.destroy()));
  });
});

test.each([
  ["ECONNREFUSED", true],
  ["EAI_AGAIN", true],
  ["57P01", true],
  ["ERR_INVALID_ARG_TYPE", false],
  ["23505", false],
])("whether %s is an outage of the database, and not a fault to be logged: %s", (code, expected) => {
  expect(isOutage(Object.assign(new Error("failed"), { code }))).toBe(expected);
});
