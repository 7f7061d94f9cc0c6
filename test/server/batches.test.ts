import { describe, expect, test } from "vitest";
import { selectLicenseAndMachine, updateRoutine } from "../../src/server/licensing/seats/fast-path.ts";
import { ENGINES, testServer } from "../support/server.ts";
import { WireMachine } from "../support/wire-machine.ts";

async function fleet(engine: (typeof ENGINES)[number], size: number) {
  const server = await testServer({ engine });
  const terms = { customer: "Acme", packages: ["pro"], max_machines: size };
  const { license_key } = await server.admin("POST", "/licenses", terms);
  const machines = Array.from({ length: size }, () => new WireMachine(server, license_key));
  await Promise.all(machines.map((machine) => machine.activate()));
  const rows = () => server.context.db.selectFrom("machines").selectAll().orderBy("id").execute();
  return { ...server, machines, rows };
}

describe.each(ENGINES)("heartbeats that arrive together, on %s", (engine) => {
  test("each is answered from its own rows, and a request sent five times is accepted once", async () => {
    const { machines, rows } = await fleet(engine, 20);
    const [first, ...others] = machines;
    const request = first.request("heartbeat");
    const [repeats, lost, answers] = await Promise.all([
      Promise.all(Array.from({ length: 5 }, async () => (await first.send(request)).word)),
      first.clone({ id: "other", licenseKey: "NO-SUCH-LICENCE" }).heartbeat(),
      Promise.all(others.map((machine, index) => machine.call("heartbeat", { spent_seconds: index }))),
    ]);
    expect(repeats.sort()).toEqual(["ACTIVE", ...Array(4).fill("REPLAYED")]);
    expect(lost).toBe("UNKNOWN_LICENSE");
    expect(answers.map(({ lease }) => lease?.machine_id)).toEqual(others.map(({ id }) => id));
    const spent = new Map((await rows()).map((row) => [row.id, row.spent_seconds]));
    expect(others.map(({ id }) => spent.get(id))).toEqual(others.map((_, index) => index));
  });

  test("a write that is stale or that the database refuses fails alone", async () => {
    const { context, rows } = await fleet(engine, 3);
    const [a, b, c] = await rows();
    const writes = [
      { ...a, revision: a.revision + 1 },
      { ...b, replay: null as never },
      { ...c, spent_seconds: 7 },
    ];
    const results = await Promise.allSettled(writes.map((machine) => updateRoutine(context, machine)));
    expect(results).toMatchObject([{ value: false }, { status: "rejected" }, { value: true }]);
    expect(await selectLicenseAndMachine(context, { keyId: c.license_id, machineId: c.id })).toMatchObject({
      spent_seconds: 7,
      revision: c.revision + 1,
    });
  });
});

test.runIf(ENGINES.includes("postgres"))(
  "a machine that is locked holds up no other in its batch",
  async () => {
    const { context, rows } = await fleet("postgres", 2);
    const both = await rows();
    await context.transaction(async ({ db }) => {
      await db.selectFrom("machines").select("id").where("id", "=", both[0].id).forUpdate().execute();
      expect(await Promise.all(both.map((machine) => updateRoutine(context, machine)))).toEqual([
        false,
        true,
      ]);
    });
  },
);
