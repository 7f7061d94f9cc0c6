import { describe, expect, test } from "vitest";
import { DAY, HOUR } from "../../src/platform/duration.ts";
import { dateOf } from "../../src/protocol/dates.ts";
import { fleet } from "../seats/fleet.ts";
import { ENGINES } from "../support/server.ts";

const FAILING = {
  severity: "warning",
  name: "rotation_failing",
  message: "4 rotations in a row have failed.",
};

describe.each(ENGINES)("the overview on %s", (engine) => {
  test("each machine with a seat is in one mode, and those in trouble are named", async () => {
    const { admin, activated, issue, order, clock } = await fleet(engine, { max_machines: 9 });
    const lapsed = await activated({ label: "lapsed" });
    await clock.advance(8 * DAY);
    await activated({ label: "silent" });
    await admin("POST", "/air-gap/answer", { request: (await activated()).requestFile("heartbeat") });
    await clock.advance(HOUR);
    await (await activated({ label: "failing" })).heartbeat({ alerts: [FAILING] });
    await order("decommission", await activated());
    await order("release", await activated());
    const other = await issue();
    await activated({}, other);
    await admin("POST", `/licenses/${other}/suspend`);

    expect((await admin("GET", "/overview")).figures.machines).toMatchObject({
      total: 6,
      by_mode: { online: 1, offline: 1, air_gapped: 1, locked_out: 1, unlicensed: 1, decommissioning: 1 },
      by_state: {
        licensed: 3,
        partly_licensed: 0,
        unconfirmed: 0,
        locked_out: 1,
        still_running: 2,
        stopped: 0,
      },
      rotation_failures: 1,
      alerts: [{ name: "rotation_failing", machines: 1 }],
      attention: [
        { machine_id: lapsed.id, problem: "locked_out" },
        { label: "failing", problem: "rotation_failing" },
      ],
    });
  });

  test("licences are counted by the week of their last day, unless they have ended", async () => {
    const { admin, issue, clock } = await fleet(engine);
    const ending = (days: number) => issue({ expiry_date: dateOf(clock.now() + days * DAY) });
    for (const days of [-1, 0, 6, 7, 30, 31, 84]) await ending(days);
    await admin("POST", `/licenses/${await ending(1)}/revoke`);
    const { licenses } = (await admin("GET", "/overview")).figures;
    expect(licenses).toMatchObject({ active: 7, expiring_in_30_days: 4 });
    expect(licenses.expiring_by_week.map(({ count }: { count: number }) => count)).toEqual([
      2, 1, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0,
    ]);
  });

  test("rekey deferrals are shown by day, with their alert", async () => {
    const { admin, transport, url } = await fleet(engine);
    const { token } = await admin("POST", "/account-tokens", { account: "a" });
    const events = [{ sequence: 1, event: "resume_local_rekey_deferred", reason: "low_disk" }];
    const device = { device: "0".repeat(32), platform: "linux", app_version: "1", storage_tier: "small" };
    const body = JSON.stringify({ ...device, status: "deferred", events });
    await transport({
      method: "POST",
      url: `${url}/api/v1/telemetry`,
      headers: { authorization: `Bearer ${token}` },
      body,
    });
    const { rekeys } = (await admin("GET", "/overview")).figures;
    expect(rekeys.deferrals_by_day.slice(-2)).toEqual([
      { day: "2026-05-31", count: 0 },
      { day: "2026-06-01", count: 1 },
    ]);
    expect(rekeys.alerts).toMatchObject([{ name: "rekey_deferrals", firing: true }, { firing: false }]);
  });

  test("a large fleet is counted by a job, and every node serves that count", async () => {
    const { activated, context, runJobs, anotherNode } = await fleet(engine);
    await activated();
    const row = await context.db.selectFrom("machines").selectAll().executeTakeFirstOrThrow();
    for (let batch = 0; batch < 8; batch++) {
      const copies = Array.from({ length: 251 }, (_, index) => ({ ...row, id: `${batch}-${index}` }));
      await context.db.insertInto("machines").values(copies).execute();
    }
    const { admin } = await anotherNode();
    expect(await admin("GET", "/overview")).toEqual({ figures: null });
    await runJobs();
    expect((await admin("GET", "/overview")).figures.machines).toMatchObject({
      total: 2009,
      by_mode: { online: 2009 },
    });
  });
});
