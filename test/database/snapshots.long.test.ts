import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, it, vi } from "vitest";
import type { Conflict, SnapshotOptions, Snapshots } from "../../src/database/index.ts";
import { DAY, HOUR } from "../../src/platform/duration.ts";
import { LeaseholdError } from "../../src/platform/errors.ts";
import { writeFacts } from "../../src/server/runtime/facts.ts";
import type { Transport } from "../../src/transport/transport.ts";
import { ENGINES, type TestServerOptions, testServer } from "../support/server.ts";
import { device, SETTLED_FILES } from "./device.ts";

const values = (store: Snapshots) => Object.fromEntries(store.list().map(({ key, value }) => [key, value]));
const cut = () => new LeaseholdError("SERVER_UNREACHABLE", "The connection was cut.");

async function syncAll(...stores: Snapshots[]): Promise<Conflict[]> {
  const conflicts: Conflict[] = [];
  for (const store of stores) conflicts.push(...(await store.sync()).conflicts);
  return conflicts;
}

async function syncFixture(options: TestServerOptions = {}) {
  const server = await testServer(options);
  const { db } = server.context;
  const network: { send: Transport } = { send: server.transport };
  const tokenOf = async (account: string): Promise<string> =>
    (await server.admin("POST", "/account-tokens", { account })).token;
  const connected = async () => {
    const d = await device();
    d.system.transport = (request) => network.send(request);
    return d;
  };
  const signedIn = async (account = "ada") => ({
    server: server.url,
    token: await tokenOf(account),
    refreshToken: () => tokenOf(account),
  });
  return {
    ...{ server, network, tokenOf, connected, signedIn },
    /** A device in memory, which opens quickly. */
    join: async (account = "ada", more: SnapshotOptions = {}) =>
      (await connected()).snapshots({ ...(await signedIn(account)), trusted: false, ...more }),

    /** Returns a function that puts the tables back, under a new epoch unless it is told not to. */
    async backUp() {
      const feeds = await db.selectFrom("snapshot_feeds").selectAll().execute();
      const rows = await db.selectFrom("snapshots").selectAll().execute();
      return async ({ announced = true } = {}) => {
        for (const table of ["snapshots", "snapshot_feeds"] as const) await db.deleteFrom(table).execute();
        if (feeds.length > 0) await db.insertInto("snapshot_feeds").values(feeds).execute();
        if (rows.length > 0) await db.insertInto("snapshots").values(rows).execute();
        if (announced) await writeFacts(server.context, { epoch: crypto.randomUUID() });
        await server.context.installation.reload();
      };
    },
  };
}

describe.each(ENGINES)("snapshot sync on %s", (engine) => {
  it("makes two devices converge after both edited offline, deletions included", async () => {
    const { join } = await syncFixture({ engine });
    const [a, b] = [await join(), await join()];
    for (const key of ["kept", "dropped"]) a.put(key, { key });
    await syncAll(a, b);
    a.put("ünï'code\";--", "nul \0 and 😀");
    b.delete("dropped");
    b.put("kept", null);
    expect(await syncAll(a, b, a)).toEqual([]);
    expect(values(a)).toEqual({ kept: null, "ünï'code\";--": "nul \0 and 😀" });
    expect(b.list()).toEqual(a.list());
    expect(a.list("ü")).toHaveLength(1);
    expect(await a.sync()).toEqual({ pulled: 0, pushed: 0, conflicts: [] });
  });

  it("lets a callback decide between two changes to one key", async () => {
    const { join } = await syncFixture({ engine });
    const a = await join();
    const b = await join("ada", { onConflict: ({ local, remote }) => [remote, local] });
    a.put("page", 1);
    b.put("page", 2);
    expect(await syncAll(a, b, a)).toEqual([{ key: "page", local: 2, remote: 1 }]);
    expect([a.get("page"), b.get("page")]).toEqual([
      [1, 2],
      [1, 2],
    ]);
  });

  it("without a callback saves the replaced value, and prefers an edit to a deletion", async () => {
    const { join } = await syncFixture({ engine });
    const [a, b] = [await join(), await join()];
    a.put("draft", 0);
    await syncAll(a, b);
    a.put("page", 1);
    a.delete("draft");
    b.put("page", 2);
    b.put("draft", 1);
    expect(await syncAll(a, b, a)).toHaveLength(2);
    expect([values(a), values(b)]).toEqual([
      { draft: 1, page: 1 },
      { draft: 1, page: 1 },
    ]);
    expect(b.conflicts()).toEqual([{ key: "page", local: 2, remote: 1 }]);
    b.put("page", 2);
    expect(b.conflicts()).toEqual([]);
  });

  it("notices a change that lands between its pull and its push", async () => {
    const { join, network, server } = await syncFixture({ engine });
    const [a, b] = [await join(), await join()];
    a.put("page", 1);
    b.put("page", 2);
    network.send = async (request) => {
      if (request.url.endsWith("push")) {
        network.send = server.transport;
        await a.sync();
      }
      return server.transport(request);
    };
    expect((await b.sync()).conflicts).toEqual([{ key: "page", local: 2, remote: 1 }]);
  });

  it("sees no conflict with itself after a lost reply", async () => {
    const { join, network, server } = await syncFixture({ engine });
    const a = await join();
    a.put("page", 1);
    network.send = async (request) => {
      const response = await server.transport(request);
      if (request.url.endsWith("push")) throw cut();
      return response;
    };
    await expect(a.sync()).rejects.toMatchObject({ code: "SERVER_UNREACHABLE" });
    network.send = server.transport;
    a.put("page", 2);
    expect(await syncAll(a)).toEqual([]);
    expect(values(await join())).toEqual({ page: 2 });
  });

  it("pages by count and by size, and resumes where it was cut off", async () => {
    const { join, network, server } = await syncFixture({ engine });
    const a = await join();
    for (let n = 0; n < 1100; n++) a.put(`small/${n}`, n);
    for (let n = 0; n < 40; n++) a.put(`wide/${n}`, '"'.repeat(32_000));
    await a.sync();
    const pages: number[] = [];
    let requests = 0;
    network.send = async (request) => {
      if (++requests === 2) throw cut();
      const response = await server.transport(request);
      pages.push(JSON.parse(response.body).snapshots.length);
      return response;
    };
    const b = await join();
    expect(b.database.status().rehydration_pending).toBe(true);
    expect((await b.sync()).pulled).toBe(1140);
    expect(pages).toEqual([500, 500, 117, 17, 6]);
    expect(b.database.status().rehydration_pending).toBe(false);
  });

  it("never shows one account another's snapshots, and keeps the previous account's unsynced ones", async () => {
    const { join, tokenOf } = await syncFixture({ engine });
    const shared = await join("ada");
    shared.put("synced", "ada's");
    await shared.sync();
    shared.put("unsynced", "ada's");
    shared.signIn(await tokenOf("bob"));
    shared.put("synced", "bob's");
    expect(await syncAll(shared)).toEqual([]);
    expect([values(shared), values(await join("bob"))]).toEqual([{ synced: "bob's" }, { synced: "bob's" }]);
    shared.signOut();
    expect([shared.account, shared.list()]).toEqual([undefined, []]);
    shared.put("anonymous", true);
    shared.signIn(await tokenOf("ada"));
    await shared.sync();
    expect(values(await join("ada"))).toEqual({ synced: "ada's", unsynced: "ada's", anonymous: true });
  });

  it.each([true, false])(
    "refills a restored server (announced: %s) with no false conflict",
    async (announced) => {
      const { join, backUp } = await syncFixture({ engine });
      const [ahead, behind] = [await join(), await join()];
      for (const key of ["edited", "deleted", "untouched"]) ahead.put(key, 0);
      await ahead.sync();
      const restore = await backUp();
      ahead.put("edited", 1);
      await syncAll(ahead, behind);
      ahead.put("edited", 2);
      ahead.put("new", 2);
      ahead.delete("deleted");
      await ahead.sync();
      await restore({ announced });
      behind.put("untouched", 3);

      expect(await syncAll(behind, ahead, behind)).toEqual([]);
      for (const store of [ahead, behind, await join()]) {
        expect(values(store)).toEqual({ edited: 2, new: 2, untouched: 3 });
      }
    },
  );

  it("reports a conflict between an edit on a restored server and a change that the restore lost", async () => {
    const { join, backUp } = await syncFixture({ engine });
    const a = await join();
    a.put("page", 1);
    await a.sync();
    const restore = await backUp();
    a.put("page", 2);
    await a.sync();
    await restore();
    const b = await join();
    b.put("page", 3);
    expect(await syncAll(b, a)).toEqual([{ key: "page", local: 2, remote: 3 }]);
  });

  it("applies a deletion on a device that syncs after the server discarded its record", async () => {
    const { join, server } = await syncFixture({ engine });
    const [a, away] = [await join(), await join()];
    for (const key of ["kept", "deleted"]) a.put(key, 0);
    await syncAll(a, away);
    a.delete("deleted");
    await a.sync();
    away.put("offline", 1);
    await server.clock.advance(181 * DAY);
    await server.runJobs();
    expect(await server.context.db.selectFrom("snapshots").select("key").execute()).toEqual([
      { key: "kept" },
    ]);
    await away.sync();
    expect(values(away)).toEqual({ kept: 0, offline: 1 });
  });

  it("keeps on the device what is over the account's quota, until there is room", async () => {
    const { join } = await syncFixture({ engine, settings: { database: { max_snapshots: 2 } } });
    const a = await join();
    for (const key of ["b", "c", "d"]) a.put(key, 0);
    await expect(a.sync()).rejects.toMatchObject({ code: "SNAPSHOT_QUOTA_EXCEEDED" });
    expect(a.list().map(({ synced }) => synced)).toEqual([true, true, false]);
    a.delete("b");
    await a.sync();
    expect(values(await join())).toEqual({ c: 0, d: 0 });
  });
});

describe("the snapshot store", () => {
  it("converges and loses no addition, through any edits, lost replies and restores", async () => {
    const { join, network, server, backUp } = await syncFixture();
    const union = ({ local, remote }: Conflict) => [...new Set([local, remote].flat() as number[])].sort();
    const step = fc.record({
      who: fc.integer({ min: 0, max: 2 }),
      key: fc.constantFrom("a", "b"),
      act: fc.constantFrom("add", "add", "sync", "sync", "sync", "lossy sync", "back up", "restore"),
    });
    const lossy: Transport = async (request) => {
      const response = await server.transport(request);
      if (request.url.endsWith("push")) throw cut();
      return response;
    };
    const stores = await Promise.all([0, 1, 2].map(() => join("nobody", { onConflict: union })));
    const history = fc.asyncProperty(fc.array(step, { minLength: 10, maxLength: 40 }), async (steps) => {
      const { token } = await server.admin("POST", "/account-tokens", { account: crypto.randomUUID() });
      for (const store of stores) store.signIn(token);
      const added: Record<string, number[]> = {};
      let restore = await backUp();
      for (const [n, { who, key, act }] of steps.entries()) {
        const store = stores[who];
        network.send = act === "lossy sync" ? lossy : server.transport;
        if (act === "add") {
          store.put(key, [...(store.get<number[]>(key) ?? []), n].sort());
          added[key] = [...(added[key] ?? []), n].sort();
        } else if (act === "back up") restore = await backUp();
        else if (act === "restore") await restore();
        else await store.sync().catch((error) => expect(error.code).toBe("SERVER_UNREACHABLE"));
      }
      network.send = server.transport;
      await syncAll(...stores, ...stores);
      for (const store of stores) expect(values(store)).toEqual(added);
    });
    await fc.assert(history, { numRuns: 60 });
  });

  it("rehydrates after a lost key, but sets its file aside only once the server answers", async () => {
    const { connected, signedIn, network, server } = await syncFixture();
    const d = await connected();
    const first = await d.snapshots(await signedIn());
    first.put("page", 1);
    await first.sync();
    await first.close();
    await d.keystore.delete("current");

    await expect(d.snapshots()).rejects.toMatchObject({ code: "DATABASE_KEY_LOST" });
    network.send = () => Promise.reject(cut());
    await expect(d.snapshots(await signedIn())).rejects.toMatchObject({ code: "SERVER_UNREACHABLE" });
    expect(d.files()).toEqual(SETTLED_FILES);
    network.send = server.transport;
    expect(values(await d.snapshots(await signedIn()))).toEqual({ page: 1 });
    expect(d.files().filter((name) => name.includes("aside"))).toHaveLength(1);
  });

  it("defers a rekey while unsynced, syncs first when it can, and reports both without personal data", async () => {
    const { connected, signedIn, network, server } = await syncFixture();
    const d = await connected();
    const store = await d.snapshots({ ...(await signedIn()), appVersion: "2.1.0" });
    store.put("page", 1);
    network.send = () => Promise.reject(cut());
    await expect(store.database.rekey()).rejects.toMatchObject({ details: { reason: "not_synced" } });
    const send = vi.fn(server.transport);
    network.send = send;
    await store.database.idle();
    expect([store.database.status().status, store.list()[0].synced]).toEqual(["ok", true]);

    await store.sync();
    expect(send.mock.lastCall?.[0].body).not.toMatch(new RegExp(`"ada"|page|${d.dataDir}`));
    expect((await server.admin("GET", "/telemetry")).by_app_version).toEqual([
      { value: "2.1.0", active: 1, deferring: 1, overdue: 0, failing: 0 },
    ]);
    expect(JSON.parse(readFileSync(join(d.directory, "app.json"), "utf8")).events).toEqual([]);
  });

  it("is not needed for an application's own database to report", async () => {
    const { connected, tokenOf, server } = await syncFixture();
    const d = await connected();
    await d.open({ telemetry: { server: server.url, token: () => tokenOf("ada") } });
    await d.clock.advance(0);
    await expect.poll(async () => (await server.admin("GET", "/telemetry")).devices.active).toBe(1);
  });

  it("takes over an anonymous snapshot whose key the account once deleted", async () => {
    const { join, tokenOf } = await syncFixture();
    const store = await join();
    for (const key of ["deleted", "same", "different"]) store.put(key, 0);
    store.delete("deleted");
    await store.sync();
    store.signOut();
    for (const [key, value] of Object.entries({ deleted: 1, same: 0, different: 1 })) store.put(key, value);
    store.signIn(await tokenOf("ada"));
    expect(await syncAll(store)).toEqual([]);
    expect(values(await join())).toEqual({ deleted: 1, same: 0, different: 0 });
    expect(store.conflicts()).toEqual([{ key: "different", local: 1, remote: 0 }]);
  });

  it("takes over what was written anonymously after another process signed in", async () => {
    const { connected, tokenOf } = await syncFixture();
    const d = await connected();
    const [first, second] = [await d.snapshots(), await d.snapshots()];
    first.signIn(await tokenOf("ada"));
    second.put("page", 1);
    second.signIn(await tokenOf("ada"));
    expect(values(second)).toEqual({ page: 1 });
  });

  it("refreshes an expired token, but not with another account's", async () => {
    const { join, server, tokenOf } = await syncFixture();
    const stores = [
      await join(),
      await join("ada", { refreshToken: undefined }),
      await join("ada", { refreshToken: () => tokenOf("bob") }),
    ];
    await server.clock.advance(HOUR);
    const outcomes = stores.map((store) =>
      store.sync().then(
        () => "synced",
        ({ code }) => code,
      ),
    );
    expect(await Promise.all(outcomes)).toEqual(["synced", "ACCOUNT_TOKEN_EXPIRED", "ACCOUNT_TOKEN_INVALID"]);
  });

  it("retries after a rate limit, and rejects a captive portal's page", async () => {
    const { join, network, server } = await syncFixture();
    const a = await join();
    a.put("page", 1);
    network.send = async () => ({ status: 200, headers: {}, body: "<html>Sign in</html>" });
    await expect(a.sync()).rejects.toMatchObject({ code: "BAD_REPLY" });
    network.send = vi
      .fn(server.transport)
      .mockResolvedValueOnce({ status: 429, headers: { "retry-after": "1" }, body: "" });
    expect((await a.sync()).pushed).toBe(1);
  });

  it("keeps both values when the conflict callback is async", async () => {
    const { join } = await syncFixture();
    const [a, b] = [await join(), await join("ada", { onConflict: async () => 3 })];
    a.put("page", 1);
    b.put("page", 2);
    await expect(syncAll(a, b)).rejects.toMatchObject({ code: "SNAPSHOT_INVALID" });
    expect([a.get("page"), b.get("page")]).toEqual([1, 2]);
  });

  it.each<[string, string, string, unknown]>([
    ["an empty key", "SNAPSHOT_INVALID", "", 1],
    ["a long key", "SNAPSHOT_INVALID", "k".repeat(257), 1],
    ["a key of two lines", "SNAPSHOT_INVALID", "a\nb", 1],
    ["undefined", "SNAPSHOT_INVALID", "k", undefined],
    ["a bigint", "SNAPSHOT_INVALID", "k", 1n],
    ["deep nesting", "SNAPSHOT_INVALID", "k", JSON.parse(`${"[".repeat(65)}${"]".repeat(65)}`)],
    ["a large value", "SNAPSHOT_TOO_LARGE", "k", "x".repeat(65_535)],
  ])("refuses %s as %s", async (_, code, key, value) => {
    const store = await (await device()).snapshots({ trusted: false });
    expect(() => store.put(key, value)).toThrow(expect.objectContaining({ code }));
    expect(store.list()).toEqual([]);
  });
});
