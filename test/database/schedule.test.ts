import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, it, vi } from "vitest";
import {
  defer,
  isDue,
  nextAttemptAt,
  rekeyUrgency,
  type Schedule,
} from "../../src/database/rekey/schedule.ts";
import { DAY, HOUR, SECOND } from "../../src/platform/duration.ts";
import { device } from "./device.ts";

const fresh: Schedule = { every: 180 * DAY, lastRotatedAt: 0 };

describe("the schedule", () => {
  it("retries after 30 s, doubling five times, then hourly, each within 20%", () => {
    fc.assert(
      fc.property(fc.double({ min: 0, max: 1, maxExcluded: true, noNaN: true }), (random) => {
        let [schedule, now] = [fresh, 180 * DAY];
        for (const seconds of [30, 60, 120, 240, 480, 3600, 3600]) {
          schedule = { ...schedule, deferral: defer(schedule, "low_disk", now, random) };
          const wait = nextAttemptAt(schedule, now) - now;
          expect(wait / SECOND / seconds).toBeCloseTo(0.8 + 0.4 * random, 3);
          now += wait;
        }
      }),
    );
  });

  it("escalates 7 and 14 days after it was first due, and then tries every five minutes", () => {
    const deferred = { ...fresh, deferral: { ...defer(fresh, "db_busy", 183 * DAY, 0.5), attempts: 9 } };
    const moments = [187 * DAY - 1, 187 * DAY, 194 * DAY - 1, 194 * DAY];
    expect(moments.map((now) => rekeyUrgency(deferred, now))).toEqual([
      "deferred",
      "reminder",
      "reminder",
      "overdue",
    ]);
    expect(defer(deferred, "db_busy", 194 * DAY, 0.5).nextAttemptAt).toBe(194 * DAY + 300 * SECOND);
  });

  it("is not delayed by a clock that was once a century ahead", () => {
    const future = 36_500 * DAY;
    expect(isDue({ ...fresh, lastRotatedAt: future }, DAY)).toBe(true);
    expect(nextAttemptAt({ ...fresh, deferral: defer(fresh, "db_busy", future, 0.5) }, DAY)).toBe(DAY);
  });
});

describe("an open database", () => {
  it("rekeys by itself when due, escalates across restarts, and restarts the interval on completion", async () => {
    const d = await device();
    let synced = false;
    let database = await d.open({ isSynced: () => synced });
    const restart = async (offFor: number) => {
      await database.close().closed;
      d.clock.reboot(offFor);
      database = await d.open({ isSynced: () => synced });
    };
    const runFor = async (time: number, events: number) => {
      await d.clock.advance(time);
      await expect.poll(() => d.events.length).toBe(events);
      await new Promise(setImmediate);
      return database.status();
    };

    await restart(180 * DAY - HOUR);
    expect(await runFor(HOUR - 1, 0)).toMatchObject({ status: "ok", attempts: 0 });
    expect(await runFor(1, 1)).toMatchObject({ status: "deferred", reason: "not_synced", attempts: 1 });
    expect(await runFor(30 * SECOND, 2)).toMatchObject({ attempts: 2 });
    await restart(10 * SECOND);
    expect(await runFor(49 * SECOND, 2)).toMatchObject({ status: "deferred", attempts: 2 });
    expect(await runFor(SECOND, 3)).toMatchObject({ attempts: 3 });
    await restart(7 * DAY);
    expect(await runFor(0, 4)).toMatchObject({
      status: "reminder",
      message: expect.stringMatching(/week.*Go online/),
    });
    await restart(7 * DAY);
    expect(await runFor(0, 5)).toMatchObject({ status: "overdue", attempts: 5 });

    synced = true;
    await database.idle();
    const due_at = new Date(d.clock.now() + 180 * DAY).toISOString();
    expect(database.status()).toMatchObject({ status: "ok", attempts: 0, due_at });
  });

  it("waits while the application says so, without syncing, and then rekeys by itself", async () => {
    const d = await device();
    await d.seed(1);
    d.clock.reboot(194 * DAY);
    const mayRekey = vi
      .fn()
      .mockReturnValueOnce(false)
      .mockRejectedValueOnce(new Error())
      .mockReturnValue(true);
    const isSynced = vi.fn(() => true);
    const database = await d.open({ mayRekey, isSynced });
    await database.idle();
    await database.idle();
    const deferral = { check: "application_ready", retry_scheduled: true };
    expect(d.events).toMatchObject([deferral, deferral]);
    expect(database.status()).toMatchObject({
      reason: "not_ready",
      next_attempt_at: d.events[1].next_attempt_at,
    });
    expect(mayRekey).toHaveBeenLastCalledWith(expect.objectContaining({ status: "overdue", attempts: 1 }));
    expect(isSynced).not.toHaveBeenCalled();
    await d.clock.advance(60 * SECOND);
    await expect.poll(() => d.eventNames().at(-1), { timeout: 10_000 }).toBe("rekey_success");
  });

  it("takes a hook that never answers for a no", async () => {
    const d = await device();
    await d.seed();
    d.clock.reboot(194 * DAY);
    const mayRekey = vi.fn(() => new Promise<boolean>(() => undefined));
    const idle = (await d.open({ autoRekey: false, mayRekey })).idle();
    await expect.poll(() => mayRekey).toHaveBeenCalled();
    await d.clock.advance(30 * SECOND);
    await idle;
    expect(d.events).toMatchObject([{ check: "application_ready" }]);
  });

  it("does not ask the application about a rekey that it requested, and says when no retry is scheduled", async () => {
    const d = await device();
    const database = await d.open({ autoRekey: false, mayRekey: () => false, isSynced: () => false });
    const details = { check: "synced", retry_scheduled: false, next_attempt_at: null };
    await expect(database.rekey()).rejects.toMatchObject({ details });
    expect(d.events).toMatchObject([details]);
  });

  it("rekeys while opening when it is overdue because it was never idle", async () => {
    const d = await device();
    const busy = (await d.open()).exec("CREATE TEMP TABLE always (x)");
    await expect(busy.rekey()).rejects.toMatchObject({ code: "REKEY_PRECONDITION_FAILED" });
    await busy.close().closed;
    d.clock.reboot(14 * DAY);
    expect((await d.open()).status()).toMatchObject({ status: "ok", attempts: 0 });
  });

  it.each<[string, number, (path: string) => void]>([
    ["missing", 0, rmSync],
    ["garbage", 0, (path) => writeFileSync(path, "{")],
    [
      "ahead of it",
      1,
      (path) => writeFileSync(path, readFileSync(path, "utf8").replace("2026-06", "2026-09")),
    ],
  ])("uses the rekey time in the database when the preferences are %s", async (_, warnings, spoil) => {
    const d = await device();
    await d.seed();
    spoil(join(d.directory, "app.json"));
    expect((await d.open()).status().last_rotated_at).toBe("2026-06-01T12:00:00.000Z");
    expect(d.warnings).toHaveLength(warnings);
  });
});
