import { describe, expect, test } from "vitest";
import { DAY, HOUR, MINUTE } from "../../src/platform/duration.ts";
import { DRM_PATHS } from "../../src/protocol/drm.ts";
import { MODULES } from "../../src/server/app/modules.ts";
import type { Job } from "../../src/server/runtime/context.ts";
import { recordTime } from "../../src/server/system/clock.ts";
import type { Transport } from "../../src/transport/transport.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { ENGINES, SERVER_URL, testServer } from "../support/server.ts";

const withJob = (run: Job["run"], every = HOUR) => [
  { jobs: [recordTime] },
  { jobs: [{ name: "test", every, run }] },
];

describe.each(ENGINES)("jobs on %s", (engine) => {
  test("three nodes run a job once per period between them, and go on after it fails", async () => {
    let runs = 0;
    const modules = withJob(async () => {
      if (++runs === 2) throw new Error("once");
    }, 2 * MINUTE);
    const server = await testServer({ engine, modules });
    const nodes = [server, await server.anotherNode(), await server.anotherNode()];
    server.clock.waitForIdle = () => Promise.all(nodes.map(({ scheduler }) => scheduler.idle()));
    for (const { scheduler } of nodes) scheduler.start();
    await server.clock.advance(9 * MINUTE);
    expect(runs).toBe(5);
    expect(nodes.flatMap(({ logs }) => logs)).toMatchObject([{ message: "A job failed", error: "once" }]);
  });

  test("a job that is still running is not started elsewhere, until its node has died", async () => {
    const finishes: (() => void)[] = [];
    const modules = withJob(() => new Promise((resolve) => finishes.push(resolve)), 1000);
    const server = await testServer({ engine, modules });
    const clock = new FakeClock();
    const other = await server.anotherNode({ clock });
    const running = [server.runJobs()];
    await expect.poll(() => finishes.length).toBe(1);

    await Promise.all([server.clock.advance(50_000), clock.advance(70_000)]);
    const claim = () => other.context.db.selectFrom("jobs").selectAll().where("name", "=", "test").execute();
    await expect.poll(async () => (await claim())[0].due_at).toBeGreaterThan(clock.now());
    await other.runJobs();
    expect(finishes).toHaveLength(1);

    await clock.advance(2 * MINUTE);
    running.push(other.runJobs());
    await expect.poll(() => finishes.length).toBe(2);
    for (const finish of finishes) finish();
    await Promise.all(running);
  });

  test("retention deletes every old row, in batches, and no other", async () => {
    const server = await testServer({ engine, settings: { server: { audit_retention: "10d" } } });
    const row = { at: server.clock.now(), actor: "server", action: "old", details: "{}" };
    await server.context.db.insertInto("audit").values(Array(2100).fill(row)).execute();
    await server.clock.advance(5 * DAY);
    await server.context.audit({ action: "recent" });
    await server.clock.advance(6 * DAY);
    await server.runJobs();
    expect((await server.admin("GET", "/audit")).items).toMatchObject([{ action: "recent" }]);
  });
});

/** An unsigned heartbeat is refused as a bad request only by a node that trusts its clock. */
async function refusesMachines({ transport }: { transport: Transport }): Promise<boolean> {
  return (
    (await transport({ method: "POST", url: SERVER_URL + DRM_PATHS.heartbeat, body: "{}" })).status === 503
  );
}

describe.each(ENGINES)("the server's clock on %s", (engine) => {
  test.each([2 * DAY, -2 * DAY])(
    "after a jump of %d ms it answers 503 and runs no job until it is corrected",
    async (jump) => {
      let runs = 0;
      const modules = [...MODULES, { jobs: [{ name: "test", every: HOUR, run: async () => void runs++ }] }];
      const server = await testServer({ engine, modules });
      await server.clock.set(server.clock.now() + jump);
      await server.clock.advance(HOUR);
      await server.runJobs();
      expect([await refusesMachines(server), runs]).toEqual([true, 0]);
      expect((await server.admin("GET", "/status")).clock_doubt).toMatch(/jumped 2d/);
      expect(server.logs).toMatchObject([{ message: expect.stringContaining("confirm-clock") }]);

      await server.clock.set(server.clock.now() - jump);
      await server.runJobs();
      expect([await refusesMachines(server), runs]).toEqual([false, 1]);
    },
  );

  test("it is trusted after a small step, a long run and a short stop", async () => {
    const server = await testServer({ engine });
    await server.clock.set(server.clock.now() + 23 * HOUR);
    await server.clock.advance(400 * DAY);
    await server.runJobs();
    expect(await refusesMachines(server)).toBe(false);
    server.clock.reboot(30 * DAY);
    expect(await refusesMachines(await server.anotherNode())).toBe(false);
  });

  test("a start in the past or months ahead needs a confirmation, which counts only for nodes whose clocks agree", async () => {
    const server = await testServer({ engine });
    await server.runJobs();
    const startAt = async (offset: number) => {
      const clock = new FakeClock(server.clock.now() + offset);
      return { ...(await server.anotherNode({ clock })), clock };
    };
    const nodes = [
      await startAt(-HOUR),
      await startAt(100 * DAY),
      await startAt(100 * DAY),
      await startAt(900 * DAY),
    ];
    expect(await Promise.all(nodes.map(refusesMachines))).toEqual([true, true, true, true]);

    await nodes[1].admin("POST", "/clock/confirm");
    for (const { clock } of nodes) await clock.advance(1000);
    expect(await Promise.all(nodes.map(refusesMachines))).toEqual([true, false, false, true]);
  });

  test("the operator can confirm a jump", async () => {
    const server = await testServer({ engine });
    await server.clock.set("2030-01-01");
    expect(await refusesMachines(server)).toBe(true);
    await server.admin("POST", "/clock/confirm");
    expect(await refusesMachines(server)).toBe(false);
  });
});
