import { sql } from "kysely";
import pg from "pg";
import { describe, expect, it, onTestFinished } from "vitest";
import { newId } from "../../src/protocol/snapshots.ts";
import type { Context } from "../../src/server/runtime/context.ts";
import { asAccount } from "../../src/server/snapshots/isolation.ts";
import { pull } from "../../src/server/snapshots/pull.ts";
import { push } from "../../src/server/snapshots/push.ts";
import { ENGINES, temporaryDatabase, testServer } from "../support/server.ts";

/** A server whose PostgreSQL user has these attributes, and a way to act as the superuser in its schema. */
async function serverAs(attributes: string) {
  const url = await temporaryDatabase();
  const user = `user_${newId()}`;
  const superuser = new pg.Client(url.replace("//leasehold@", "//postgres@"));
  await superuser.connect();
  onTestFinished(() => superuser.end());
  const [{ schema }] = (await superuser.query("select current_schema() as schema")).rows;
  await superuser.query(`create role ${user} login ${attributes}; alter schema ${schema} owner to ${user}`);
  const settings = { server: { database_url: url.replace("//leasehold@", `//${user}@`) } };
  return { context: (await testServer({ settings })).context, superuser, user };
}

function store(server: Context, account: string) {
  return asAccount(server, account, async (context) => {
    const { epoch } = await pull(context, account, { epoch: null, after: 0 });
    const snapshots = [{ key: "resume", value: JSON.stringify(account), revision: {}, edit: newId() }];
    await push(context, account, { epoch, snapshots });
  });
}

const unfiltered = ({ db }: Context) =>
  db.selectFrom("snapshots").select("account").orderBy("account").execute();

describe.runIf(ENGINES.includes("postgres"))("row-level security", () => {
  it.each(["createrole", "superuser", "nocreaterole"])(
    "confines a query that forgets its filter, for a database user with %s",
    async (attributes) => {
      const { context } = await serverAs(attributes);
      await store(context, "ada");
      await store(context, "bob");

      expect(await asAccount(context, "ada", unfiltered)).toEqual([{ account: "ada" }]);
      await expect(
        asAccount(context, "ada", ({ db }) => db.updateTable("snapshots").set({ account: "eve" }).execute()),
      ).rejects.toThrow(/row-level security/);
      await asAccount(context, "ada", ({ db }) => db.deleteFrom("snapshots").execute());
      // Outside a request the pooled connection is the owner's again, as a backup needs.
      expect(await unfiltered(context)).toEqual([{ account: "bob" }]);
    },
  );

  it("runs requests as a role that can neither lift the policy nor read other tables", async () => {
    const { context } = await serverAs("superuser");
    for (const text of ["alter table snapshots disable row level security", "select * from admin_tokens"]) {
      const attempt = asAccount(context, "ada", ({ db }) => sql.raw(text).execute(db));
      await expect(attempt).rejects.toThrow(/must be owner|permission denied/);
    }
  });

  it("leaves no row of an account that is erased while it pushes", async () => {
    const server = await testServer({ engine: "postgres" });
    const { context } = server;
    await store(context, "ada");
    let erasing: Promise<unknown> | undefined;
    await asAccount(context, "ada", async (inner) => {
      const { epoch } = await pull(inner, "ada", { epoch: null, after: 0 });
      await push(inner, "ada", {
        epoch,
        snapshots: [{ key: "late", value: "1", revision: {}, edit: newId() }],
      });
      erasing = server.admin("DELETE", "/accounts/ada");
      const waiting = sql`select 1 from pg_locks where not granted and pg_backend_pid() = any(pg_blocking_pids(pid))`;
      await expect
        .poll(async () => (await waiting.execute(inner.db)).rows, { timeout: 30_000 })
        .not.toEqual([]);
    });
    await erasing;
    expect(await unfiltered(context)).toEqual([]);
  });

  it("makes its role again in a cluster that lacks it", async () => {
    const { context, superuser, user } = await serverAs("createrole");
    await store(context, "bob");
    await superuser.query(`drop owned by ${user}_account; drop role ${user}_account`);
    expect(await asAccount(context, "ada", unfiltered)).toEqual([]);
  });

  it("refuses to serve snapshots where the policy cannot hold", async () => {
    const { context } = await serverAs("nocreaterole bypassrls");
    await expect(store(context, "ada")).rejects.toThrow(/bypasses row-level security/);
  });
});
