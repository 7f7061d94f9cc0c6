import { describe, expect, test } from "vitest";
import { DAY, HOUR } from "../../src/platform/duration.ts";
import { Machine, UNREACHABLE } from "../support/machine.ts";
import { ENGINES } from "../support/server.ts";
import { fleet } from "./fleet.ts";

describe.each(ENGINES)("the diagnosis on %s", (engine) => {
  async function site(terms = {}) {
    const made = await fleet(engine, {
      packages: ["pro", "maps"],
      heartbeat_interval_seconds: 3600,
      ...terms,
    });
    const { vendor, transport, clock, key, admin } = made;
    const till = await new Machine({ vendor, transport, clock, checkpointInterval: DAY }).start({ key });
    till.transport = UNREACHABLE;
    const id = till.status().machine_id;
    /** Also checks that the list agrees, and that each package has the reason that the agent gives. */
    async function diagnosis({ agrees = true } = {}) {
      const { diagnosis } = await admin("GET", `/machines/${id}`);
      expect((await admin("GET", "/machines", { search: id })).items[0].diagnosis).toEqual(diagnosis);
      if (agrees)
        for (const { name, reason } of diagnosis.packages) expect(reason, name).toBe(till.check(name).reason);
      return diagnosis;
    }
    async function pass(duration: number) {
      await clock.sleep(duration);
      await till.stop();
      await till.start();
    }
    async function sync() {
      till.transport = transport;
      await till.ask("sync");
      till.transport = UNREACHABLE;
    }
    return {
      ...made,
      till,
      id,
      diagnosis,
      pass,
      sync,
      update: (input) => admin("PATCH", `/licenses/${key}`, input),
    };
  }

  test("names a package that has expired, and one that the machine has not heard of", async () => {
    const { diagnosis, update, sync, pass } = await site();
    expect((await diagnosis()).state).toBe("licensed");
    await update({ package_dates: { maps: "2026-06-01" } });
    await sync();
    await pass(DAY);
    expect(await diagnosis()).toMatchObject({
      state: "partly_licensed",
      summary: "The package maps expired on 2026-06-01.",
    });
    await update({ package_dates: { maps: null }, add_packages: ["cad"] });
    expect((await diagnosis()).summary).toMatch(/maps is not licensed on it.*cad is not licensed on it/);
    await sync();
    expect((await diagnosis()).state).toBe("licensed");
  });

  test("tells an extension that was only made from one that the machine has reported", async () => {
    const { diagnosis, admin, id, till, pass, sync } = await site({ grace_seconds: 7200 });
    await pass(3 * HOUR);
    expect(await diagnosis()).toMatchObject({ state: "locked_out", reason: "LEASE_ENDED" });
    const extension = await admin("POST", `/machines/${id}/extend`);
    expect(await diagnosis()).toMatchObject({
      state: "unconfirmed",
      locked_out: true,
      packages: [{ sent_until: extension.valid_until }, {}],
    });
    await till.ask("apply", extension);
    await sync();
    await pass(DAY);
    expect((await diagnosis()).state).toBe("licensed");
  });

  test("says that a revoked machine runs until it hears, or its lease ends", async () => {
    const { diagnosis, admin, key, pass } = await site();
    await admin("POST", `/licenses/${key}/revoke`);
    expect(await diagnosis()).toMatchObject({
      state: "still_running",
      locked_out: false,
      reason: "LICENSE_REVOKED",
    });
    await pass(8 * DAY);
    expect(await diagnosis()).toMatchObject({ state: "stopped", locked_out: true });
  });

  test("gives a reclaimed floating machine a way back, if a seat is free", async () => {
    const { diagnosis, admin, id, till, pass, runJobs, activated, seats, license } = await site({
      reclaim_after_seconds: 7200,
    });
    await pass(3 * HOUR);
    await runJobs();
    expect([(await diagnosis()).reason, (await license()).offline_seconds]).toEqual(["RECLAIMED", 7200]);
    const other = await activated();
    await expect(admin("POST", `/machines/${id}/extend`)).rejects.toMatchObject({ code: "NO_SEATS" });
    await other.call("deactivate");
    await till.ask("apply", await admin("POST", `/machines/${id}/extend`));
    await pass(DAY);
    await runJobs();
    expect([till.check().licensed, await seats()]).toEqual([true, 1]);
  });
});
