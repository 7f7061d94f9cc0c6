import { describe, expect, test } from "vitest";
import { DAY, HOUR, MINUTE, SECOND } from "../../src/platform/duration.ts";
import { ENGINES } from "../support/server.ts";
import { fleet, hardware } from "./fleet.ts";

describe.each(ENGINES)("floating seats on %s", (engine) => {
  const floating = { reclaim_after_seconds: 3600, offline_policy: "budget" } as const;

  test("a seat goes to another machine when its lease has ended, and no sooner", async () => {
    const { machine, clock, seats, order } = await fleet(engine, floating);
    const [first, second] = [machine(), machine()];
    expect((await first.call("activate")).lease?.not_after).toBe((clock.now() + HOUR) / SECOND);
    await clock.advance(HOUR - 1);
    expect(await second.activate()).toBe("NO_SEATS");
    await clock.advance(1);
    expect(await second.activate()).toBe("ACTIVE");
    expect((await first.call("heartbeat")).reply?.code).toBe("NO_SEATS");
    await order("release", second);
    expect(await first.heartbeat()).toBe("ACTIVE");
    expect(await seats()).toBe(1);
  });

  test("heartbeats keep a seat, and silence frees it with nobody asking", async () => {
    const { activated, clock, seats, runJobs, show } = await fleet(engine, { ...floating, max_machines: 2 });
    const [busy, silent] = [await activated(), await activated()];
    for (const _ of [1, 2, 3]) {
      await clock.advance(40 * MINUTE);
      await busy.heartbeat();
      await runJobs();
    }
    expect(await seats()).toBe(1);
    expect(await show(silent)).toMatchObject({ status: "RECLAIMED", diagnosis: { reason: "RECLAIMED" } });
  });

  test("a machine that is long gone is forgotten, and still needs a free seat to come back", async () => {
    const { activated, clock, runJobs, admin, order } = await fleet(engine, floating);
    const gone = await activated({ label: "runner" });
    for (const time of [HOUR, 91 * DAY]) {
      await clock.advance(time);
      await runJobs();
    }
    expect((await admin("GET", "/machines")).items).toEqual([]);
    const holder = await activated();
    expect(await gone.heartbeat()).toBe("NO_SEATS");
    await order("release", holder);
    expect(await gone.heartbeat()).toBe("ACTIVE");
  });

  test("a forgotten machine needs a free seat even if the licence has stopped floating", async () => {
    const { activated, clock, runJobs, admin, key, seats } = await fleet(engine, floating);
    const gone = await activated();
    for (const time of [HOUR, 91 * DAY]) {
      await clock.advance(time);
      await runJobs();
    }
    await admin("PATCH", `/licenses/${key}`, { reclaim_after_seconds: null });
    await activated();
    expect(await gone.heartbeat()).toBe("NO_SEATS");
    expect(await seats()).toBe(1);
  });

  test("passing through a floating seat does not revive a machine's lease of an earlier licence", async () => {
    const { activated, clock, runJobs, issue, seats } = await fleet(engine, { offline_policy: "budget" });
    const till = await activated();
    expect(await till.clone({ licenseKey: await issue(floating) }).activate()).toBe("ACTIVE");
    await activated();
    for (const time of [HOUR, 91 * DAY]) {
      await clock.advance(time);
      await runJobs();
    }
    expect(await till.heartbeat()).toBe("UNKNOWN_MACHINE");
    expect(await seats()).toBe(1);
  });

  test("a machine whose trial is over does not keep a floating seat for ever", async () => {
    const { activated, clock, machine } = await fleet(engine, { ...floating, trial_days: 1 });
    const lapsed = await activated();
    await clock.advance(2 * DAY);
    expect((await (await activated()).call("deactivate")).word).toBe("RELEASED");
    expect(await lapsed.heartbeat()).toBe("EXPIRED");
    await clock.advance(HOUR);
    expect(await machine().activate()).toBe("ACTIVE");
  });

  test("of returning holders and newcomers that race for lapsed seats, only as many win", async () => {
    const { activated, machine, clock, seats } = await fleet(engine, { ...floating, max_machines: 3 });
    const holders = [await activated(), await activated(), await activated()];
    await clock.advance(HOUR);
    const words = await Promise.all(holders.flatMap((holder) => [machine().activate(), holder.heartbeat()]));
    expect(words.sort()).toEqual([...Array(3).fill("ACTIVE"), ...Array(3).fill("NO_SEATS")]);
    expect(await seats()).toBe(3);
  });

  test("a lease that is out already outlives a change to floating, even if the next reply is lost", async () => {
    const { activated, machine, clock, admin, key } = await fleet(engine);
    const holder = await activated();
    await admin("PATCH", `/licenses/${key}`, { reclaim_after_seconds: 3600 });
    await holder.send(holder.request("heartbeat"));
    await clock.advance(7 * DAY - 1);
    expect(await machine().activate()).toBe("NO_SEATS");
    await clock.advance(1);
    expect(await machine().activate()).toBe("ACTIVE");
  });

  test("a seat is not reclaimed while a lease that went by file runs", async () => {
    const site = await fleet(engine, { ...floating, max_machines: 2 });
    const request = site.machine().requestFile("activate");
    await site.admin("POST", "/air-gap/answer", { request, valid_for_seconds: 86_400 });
    const extended = await site.activated();
    await site.order("extend", extended, { valid_for_seconds: 86_400 });
    await extended.heartbeat();
    await site.clock.advance(DAY - 1);
    await site.runJobs();
    expect(await site.machine().activate()).toBe("NO_SEATS");
    await site.clock.advance(MINUTE);
    await site.runJobs();
    expect(await site.seats()).toBe(0);
  });
});

describe.each(ENGINES)("trials on %s", (engine) => {
  test("a machine gets one trial of a product, whatever its id, and then buys", async () => {
    const { activated, machine, issue, seats } = await fleet(engine, { trial: true });
    const second = await issue({ trial: true, max_machines: 9 });
    const till = await activated(hardware("id", "board", "disk"));
    expect(await till.activate({ license_key: second, fingerprint: undefined })).toBe("TRIAL_USED");
    expect(await machine(hardware("reinstalled", "board", "disk"), second).activate()).toBe("TRIAL_USED");
    expect(await seats(second)).toBe(0);
    await activated(hardware("id", "other board", "other disk"), second);
    await activated(till.fields, await issue({ trial: true, packages: ["other-product"] }));
    expect(await till.activate({ license_key: await issue() })).toBe("ACTIVE");
  });

  test("under a shared key each machine has its own days, which starting over does not renew", async () => {
    const site = await fleet(engine, { trial_days: 14, max_machines: 100 });
    const early = await site.activated(hardware("early"));
    await site.clock.advance(13 * DAY);
    expect((await early.call("heartbeat")).lease).toMatchObject({
      expiry_date: "2026-06-14",
      not_after: Date.parse("2026-06-15") / SECOND,
    });
    const late = await site.activated(hardware("late"));
    await site.clock.advance(DAY);
    expect((await early.call("heartbeat")).reply).toMatchObject({
      status: "EXPIRED",
      expiry_date: "2026-06-14",
    });
    expect((await site.show(early)).diagnosis.reason).toBe("TRIAL_ENDED");
    expect(await site.machine(hardware("early")).activate()).toBe("EXPIRED");
    expect(await late.heartbeat()).toBe("ACTIVE");
    await site.admin("PATCH", `/licenses/${site.key}`, { trial: false });
    expect(await early.heartbeat()).toBe("ACTIVE");
  });

  test("a refusal for want of a seat does not use the trial up", async () => {
    const { activated, machine, issue } = await fleet(engine, { trial: true });
    await activated();
    const till = machine(hardware("id"));
    expect(await till.activate()).toBe("NO_SEATS");
    expect(await till.activate({ license_key: await issue({ trial: true }) })).toBe("ACTIVE");
  });
});
