import { describe, expect, test } from "vitest";
import { DAY, SECOND } from "../../src/platform/duration.ts";
import { openEnvelope } from "../../src/protocol/envelope.ts";
import { generatePrivateKey } from "../../src/protocol/keys.ts";
import { respond } from "../../src/server/api/device/respond.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { hasVectors, vectorJson } from "../support/requirements.ts";
import { ENGINES } from "../support/server.ts";
import { fleet } from "./fleet.ts";

describe.each(ENGINES)("signed requests on %s", (engine) => {
  test.runIf(hasVectors())("the Sentinel client's requests are answered once each", async () => {
    const requests = vectorJson("server", "signed-requests.json");
    const { license_key, machine_id } = JSON.parse(requests[0].body);
    const clock = new FakeClock(Number(requests[0].headers["X-Sentinel-Timestamp"]) * SECOND);
    const terms = {
      license_key,
      heartbeat_interval_seconds: 90,
      grace_seconds: 3600,
      features: { seats: 2 },
    };
    const site = await fleet(engine, terms, { clock });
    const base = await site.listen();
    const expected = [
      {
        status: "ACTIVE",
        heartbeat_interval_minutes: 2,
        heartbeat_grace_period_days: 1,
        features: { seats: 2 },
      },
      { status: "DECOMMISSION_PENDING", decommission_pending: true, expiry_date: "9999-12-31" },
      { status: "DECOMMISSIONED" },
    ];
    for (const [index, { path, headers, body }] of requests.entries()) {
      const send = () => fetch(base + path, { method: "POST", headers, body });
      const request_nonce = headers["X-Sentinel-Nonce"];
      const reply = openEnvelope(await (await send()).json(), site.vendor, "reply");
      expect(reply).toMatchObject({ ...expected[index], license_key, machine_id, request_nonce });
      expect(await (await send()).json()).toMatchObject({ code: "REPLAYED" });
      await site.admin("POST", `/machines/${machine_id}/decommission`);
    }
  });

  test("a Sentinel client that is not known gets an unsigned refusal, and one that is gets no token", async () => {
    const { machine, show } = await fleet(engine);
    const old = machine({ protocol: undefined });
    const bare = { machine_public_key_pem: undefined };
    expect(await old.call("heartbeat", bare)).toMatchObject({
      http: 404,
      word: "UNKNOWN_MACHINE",
      reply: undefined,
    });
    await old.activate();
    const { word, reply } = await old.call("heartbeat", bare);
    expect([word, reply?.copy_token]).toEqual(["ACTIVE", undefined]);
    expect((await show(old)).client).toBe("sentinel");
  });

  test("a request counts once, on whichever node and however closely it is repeated", async () => {
    const site = await fleet(engine);
    const [till, other] = [await site.activated(), await site.anotherNode()];
    const request = till.request("heartbeat");
    const answers = await Promise.all([site, other, site, other].map((node) => till.send(request, node)));
    expect(answers.map(({ word }) => word).sort()).toEqual(["ACTIVE", "REPLAYED", "REPLAYED", "REPLAYED"]);
    expect((await till.send(request, await site.anotherNode())).reply?.code).toBe("REPLAYED");
  });

  test("a refused request cannot be played again once it would succeed", async () => {
    const { activated, issue, order } = await fleet(engine);
    const full = await issue();
    const [till, holder] = [await activated(), await activated({}, full)];
    const request = till.request("activate", { license_key: full });
    expect((await till.send(request)).word).toBe("NO_SEATS");
    await order("release", holder);
    expect((await till.send(request)).reply?.code).toBe("REPLAYED");
  });

  test("the memory of requests stays small, forgets no replay, and lets a busy clock step back", async () => {
    const { activated, clock, context } = await fleet(engine);
    const till = await activated();
    const first = till.request("heartbeat");
    await till.send(first);
    for (let beat = 0; beat < 70; beat++) {
      await clock.advance(SECOND);
      expect(await till.heartbeat()).toBe("ACTIVE");
    }
    expect((await till.send(first)).word).toBe("REPLAYED");
    till.skew = -250;
    expect([await till.heartbeat(), await till.heartbeat()]).toEqual(["ACTIVE", "ACTIVE"]);
    const size = async () =>
      (await context.db.selectFrom("machines").select("replay").execute())[0].replay.length;
    expect(await size()).toBeLessThan(2000);
    await clock.advance(DAY);
    await till.heartbeat();
    expect(await size()).toBeLessThan(80);
  });

  test("a clock that is over 300 seconds out gets the server's time, signed", async () => {
    const { machine, clock, license } = await fleet(engine);
    const till = machine();
    for (const skew of [301, -301, -Math.floor(clock.now() / SECOND)]) {
      till.skew = skew;
      const { http, reply } = await till.call("activate");
      expect([http, reply?.code, reply?.responded_at]).toEqual([
        401,
        "CLOCK_SKEW",
        "2026-06-01T12:00:00.000Z",
      ]);
    }
    expect((await license()).refusals).toMatchObject([{ machine_id: till.id, code: "CLOCK_SKEW" }]);
    till.skew = 300;
    expect(await till.activate()).toBe("ACTIVE");
    expect((await license()).refusals).toEqual([]);
  });

  test("what is edited, misdirected or malformed is refused unsigned, and changes nothing", async () => {
    const { activated, context } = await fleet(engine);
    const till = await activated();
    const rows = () => context.db.selectFrom("machines").selectAll().execute();
    const before = await rows();
    const good = till.request("heartbeat");
    const impostor = till.clone({ key: generatePrivateKey() });
    const cases = [
      [{ ...good, body: good.body.replace("{", '{"label":"x",') }, "BAD_SIGNATURE"],
      [{ ...good, path: "/api/v1/drm/deactivate/" }, "BAD_SIGNATURE"],
      [impostor.request("deactivate", { machine_public_key_pem: undefined }), "BAD_SIGNATURE"],
      [{ ...good, body: "<html>" }, "BAD_REQUEST"],
      [{ ...good, timestamp: "soon" }, "BAD_REQUEST"],
      [till.request("heartbeat", { machine_id: "another" }), "BAD_REQUEST"],
      [till.request("heartbeat", { spent_seconds: -1 }), "BAD_REQUEST"],
      [impostor.request("activate", { machine_public_key_pem: "none" }), "BAD_REQUEST"],
      [till.request("heartbeat", { label: "x".repeat(200_000) }), "REQUEST_TOO_LARGE"],
    ] as const;
    for (const [request, word] of cases)
      expect(await till.send(request)).toMatchObject({ word, reply: undefined });
    expect((await impostor.call("deactivate")).reply?.code).toBe("MACHINE_KEY_MISMATCH");
    expect(await rows()).toEqual(before);
  });

  test("a key may be typed loosely, and odd labels and alerts cost no licence", async () => {
    const { machine, key, show } = await fleet(engine);
    const typed = key.toLowerCase().replaceAll("-", " ");
    const alert = { severity: "warning", name: "disk", message: "Nearly full" } as const;
    const till = machine({ label: `a\0b\u001b${"x".repeat(500)}` }, typed);
    const { reply } = await till.call("activate", { alerts: [null, { name: 1 }, alert] });
    expect(reply).toMatchObject({ status: "ACTIVE", license_key: typed });
    expect(await show(till)).toMatchObject({ label: `a b ${"x".repeat(124)}`, alerts: [alert] });
  });

  test("a routine heartbeat is one read and one write", async () => {
    const { activated, context, clock } = await fleet(engine, { reclaim_after_seconds: 3600 });
    const till = await activated({ label: "till" });
    await clock.advance(60 * SECOND);
    const queries: string[] = [];
    const db = context.db.withPlugin({
      transformQuery: ({ node }) => node,
      async transformResult({ result }) {
        queries.push(result.numAffectedRows ? "write" : "read");
        return result;
      },
    });
    const signed = till.request("heartbeat", { spent_seconds: 5 });
    const response = await respond({ ...context, db }, { action: "heartbeat", signed, delivery: "network" });
    expect(response).toMatchObject({ outcome: { status: "ACTIVE" } });
    expect(queries).toEqual(["read", "write"]);
  });
});
