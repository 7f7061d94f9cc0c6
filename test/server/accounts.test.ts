import { describe, expect, it } from "vitest";
import { DAY, HOUR, MINUTE } from "../../src/platform/duration.ts";
import { newId, PULL_PATH, PUSH_PATH, TELEMETRY_PATH } from "../../src/protocol/snapshots.ts";
import { ENGINES, type TestServer, testServer } from "../support/server.ts";

function poster(server: Pick<TestServer, "transport">, token: string) {
  return async (path: string, body: object) => {
    const headers = { authorization: `Bearer ${token}` };
    const reply = await server.transport({
      method: "POST",
      url: `https://licensing.test${path}`,
      headers,
      body: JSON.stringify(body),
    });
    return { http: reply.status, ...JSON.parse(reply.body) };
  };
}

const tokenOf = async (server: TestServer, account: string): Promise<string> =>
  (await server.admin("POST", "/account-tokens", { account })).token;

const START = { epoch: null, after: 0 };
const snapshot = (key: string, value: string | null = "1") => ({ key, value, revision: {}, edit: newId() });

async function signIn(server: TestServer, account = "ada") {
  const post = poster(server, await tokenOf(server, account));
  const { epoch } = await post(PULL_PATH, START);
  return { post, epoch, push: (...snapshots: object[]) => post(PUSH_PATH, { epoch, snapshots }) };
}

describe.each(ENGINES)("accounts on %s", (engine) => {
  it("takes a token on every node for an hour, and no other kind of token", async () => {
    const server = await testServer({ engine });
    const token = await tokenOf(server, "ada");
    const node = await server.anotherNode();
    expect((await poster(node, token)(PULL_PATH, START)).http).toBe(200);

    const [header, , signature] = token.split(".");
    const edited = [header, (await tokenOf(server, "bob")).split(".")[1], signature].join(".");
    for (const wrong of ["", server.token, edited, await tokenOf(await testServer(), "ada")]) {
      expect(await poster(server, wrong)(PULL_PATH, START)).toMatchObject({
        http: 401,
        code: "ACCOUNT_TOKEN_INVALID",
      });
    }
    await server.clock.advance(HOUR);
    expect(await poster(server, token)(PULL_PATH, START)).toMatchObject({
      http: 401,
      code: "ACCOUNT_TOKEN_EXPIRED",
    });
  });

  it("audits a token without recording it, and mints none for a reader or for over a day", async () => {
    const server = await testServer({ engine });
    const token = await tokenOf(server, "ada");
    const { items } = await server.admin("GET", "/audit", { target: "ada" });
    expect(items).toMatchObject([{ action: "account.token_minted" }]);
    expect(JSON.stringify(items)).not.toContain(token);
    const reader = await server.adminAs("read-only");
    await expect(reader("POST", "/account-tokens", { account: "ada" })).rejects.toMatchObject({
      code: "FORBIDDEN",
    });
    const long = { account: "ada", expires_in_seconds: 86_401 };
    await expect(server.admin("POST", "/account-tokens", long)).rejects.toMatchObject({
      code: "BAD_REQUEST",
    });
  });

  it("refuses a page that breaks a limit, and stores none of it", async () => {
    const { post, push } = await signIn(await testServer({ engine }));
    for (const bad of [
      [snapshot("large", JSON.stringify("x".repeat(65_535)))],
      [snapshot("broken", "{")],
      [snapshot("good")],
      [{ ...snapshot("odd"), revision: { constructor: 1 } }],
      Array.from({ length: 500 }, (_, n) => snapshot(`${n}`)),
    ]) {
      expect(await push(snapshot("good"), ...bad)).toMatchObject({ http: 400, code: "BAD_REQUEST" });
    }
    expect((await push(snapshot("huge", "1".repeat(5e6)))).http).toBe(413);
    expect((await post(PULL_PATH, START)).snapshots).toEqual([]);
  });

  it("stores one of many racing first writes to a key", async () => {
    const { push } = await signIn(await testServer({ engine }));
    const replies = await Promise.all(Array.from({ length: 12 }, () => push(snapshot("page"))));
    expect(replies.filter(({ outcomes }) => outcomes[0].outcome === "stored")).toHaveLength(1);
  });

  it("bounds an account's deletions as it does its snapshots", async () => {
    const server = await testServer({ engine, settings: { database: { max_snapshots: 4 } } });
    const { post, push } = await signIn(server);
    for (let n = 0; n < 20; n++) await push(snapshot(`${n}`, null));
    const { snapshots, horizon } = await post(PULL_PATH, START);
    expect(snapshots.length).toBeLessThanOrEqual(4);
    expect(horizon).toBe(20 - snapshots.length);
  });

  it("shows and erases one account", async () => {
    const server = await testServer({ engine });
    for (const account of ["a/b c", "bob"]) await (await signIn(server, account)).push(snapshot("page"));
    const path = `/accounts/${encodeURIComponent("a/b c")}`;
    expect(await server.admin("DELETE", path)).toEqual({ account: "a/b c", snapshots: 1, bytes: 5 });
    await expect(server.admin("GET", path)).rejects.toMatchObject({ code: "NOT_FOUND" });
    expect(await server.admin("GET", "/accounts/bob")).toMatchObject({ snapshots: 1 });
  });
});

describe.each(ENGINES)("telemetry on %s", (engine) => {
  const deferral = { sequence: 1, event: "resume_local_rekey_deferred", reason: "low_disk" };
  const report = (device: number, changes: object = {}) => ({
    device: String(device).padStart(32, "0"),
    ...{ platform: "linux 6", app_version: "1.0", storage_tier: "large", status: "ok", events: [] },
    ...changes,
  });

  it("alerts over 10% deferring and over 1% overdue, once, and clears a day later", async () => {
    const server = await testServer({ engine });
    const { post } = await signIn(server);
    const firing = async () => {
      await server.clock.advance(5 * MINUTE);
      await server.runJobs();
      return (await server.admin("GET", "/telemetry")).alerts.map(
        (alert: { firing: boolean }) => alert.firing,
      );
    };
    const struggling = { storage_tier: "small", events: [deferral] };
    for (let n = 0; n < 100; n++) await post(TELEMETRY_PATH, report(n, n < 10 ? struggling : {}));
    await post(TELEMETRY_PATH, report(99, { status: "overdue" }));
    expect(await firing()).toEqual([false, false]);
    await post(TELEMETRY_PATH, report(10, struggling));
    expect(await firing()).toEqual([true, false]);
    await post(TELEMETRY_PATH, report(98, { status: "overdue" }));
    expect(await firing()).toEqual([true, true]);
    expect((await server.admin("GET", "/telemetry")).by_storage_tier).toEqual([
      { value: "large", active: 89, deferring: 0, overdue: 2, failing: 0 },
      { value: "small", active: 11, deferring: 11, overdue: 0, failing: 0 },
    ]);
    await server.clock.advance(DAY);
    expect(await firing()).toEqual([false, false]);
    const { items } = await server.admin("GET", "/audit", { target: "rekey_deferrals" });
    expect(items).toMatchObject([{ action: "alert.cleared" }, { action: "alert.raised" }]);
  });

  it("counts a repeated report once, stores no free text or account, and forgets in time", async () => {
    const server = await testServer({ engine });
    const { post } = await signIn(server, "ada@example.com");
    const failure = { sequence: 2, event: "resume_local_rekey_failure", error_class: "/home/ada", sql: "x" };
    for (const counted of [2, 0]) {
      expect(await post(TELEMETRY_PATH, report(1, { events: [deferral, failure] }))).toEqual({
        http: 200,
        counted,
      });
    }
    expect((await server.admin("GET", "/telemetry")).events).toEqual([
      { day: "2026-06-01", event: deferral.event, detail: "low_disk", count: 1 },
      { day: "2026-06-01", event: failure.event, detail: "INTERNAL", count: 1 },
    ]);
    const stored = () =>
      Promise.all(
        (["telemetry_devices", "telemetry_counts"] as const).map((table) =>
          server.context.db.selectFrom(table).selectAll().execute(),
        ),
      );
    expect(JSON.stringify(await stored())).not.toMatch(/example|home/);
    await server.clock.advance(91 * DAY);
    await server.runJobs();
    expect(await stored()).toEqual([[], []]);
  });

  it("counts at most 100 devices of one account", async () => {
    const server = await testServer({ engine });
    const { post } = await signIn(server);
    for (let n = 0; n < 102; n++) await post(TELEMETRY_PATH, report(n));
    expect((await server.admin("GET", "/telemetry")).devices.active).toBe(100);
  });
});
