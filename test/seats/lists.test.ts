import { describe, expect, test } from "vitest";
import { SECOND } from "../../src/platform/duration.ts";
import { ENGINES, type TestServer } from "../support/server.ts";
import { fleet } from "./fleet.ts";

/** One field of everything listed, read two at a time. */
async function listed(
  admin: TestServer["admin"],
  path: string,
  field: string,
  query = {},
): Promise<string[]> {
  const values: string[] = [];
  for (let cursor; cursor !== null; ) {
    const page = await admin("GET", path, { ...query, limit: 2, cursor });
    values.push(...page.items.map((item: Record<string, string>) => item[field]));
    cursor = page.next;
  }
  return values;
}

describe.each(ENGINES)("lists on %s", (engine) => {
  test("licences are found by any word or by key, once each, and filtered by status", async () => {
    const { admin, issue, key, clock } = await fleet(engine, { customer: "Zeta" });
    const ends = {
      "Café Müller": "2026-01-01",
      "The Acme Corp": "2026-06-01",
      "acme-acme 100%": "2026-09-01",
      東京商事: "2027-01-01",
    };
    for (const [customer, expiry_date] of Object.entries(ends)) {
      await clock.advance(SECOND);
      await issue({ customer, expiry_date });
    }
    const customers = (query: object) => listed(admin, "/licenses", "customer", query);
    expect(await customers({})).toEqual(["Zeta", ...Object.keys(ends)].reverse());
    expect(await customers({ search: "ACM" })).toEqual(["acme-acme 100%", "The Acme Corp"]);
    expect(await customers({ search: "cafe mull" })).toEqual(["Café Müller"]);
    expect(await customers({ search: "東京" })).toEqual(["東京商事"]);
    expect(await customers({ search: "%" })).toEqual([]);
    expect(await customers({ search: "LH" })).toHaveLength(5);
    for (const search of [key, key.slice(0, 10).toLowerCase(), key.slice(-5)])
      expect(await customers({ search })).toEqual(["Zeta"]);
    expect(await customers({ status: "EXPIRED" })).toEqual(["Café Müller"]);
    expect(await customers({ expires_by: "2027-01-01" })).toEqual(Object.keys(ends).slice(1));
    await admin("PATCH", `/licenses/${key}`, { customer: "Omega" });
    await admin("POST", `/licenses/${key}/suspend`);
    expect(await customers({ search: "zeta" })).toEqual([]);
    expect(await customers({ search: "omega", status: "SUSPENDED" })).toEqual(["Omega"]);
    await expect(admin("GET", "/licenses", { cursor: "nonsense" })).rejects.toMatchObject({
      code: "BAD_REQUEST",
    });
  });

  test("machines are found by label, id, licence and status", async () => {
    const { admin, issue, key, activated, order } = await fleet(engine, { max_machines: 9 });
    const tills = await Promise.all(
      [1, 2, 3, 4, 5].map((n) => activated({ label: `till-${n}.shop.example` })),
    );
    const kiosk = await activated({ label: "kiosk" }, await issue());
    const labels = async (query: object) => (await listed(admin, "/machines", "label", query)).sort();
    expect(await labels({})).toHaveLength(6);
    expect(await labels({ license_key: key })).toEqual(tills.map(({ fields }) => fields.label));
    expect(await labels({ search: "shop" })).toHaveLength(5);
    expect(await labels({ license_key: key, status: "ACTIVE" })).toHaveLength(5);
    expect(await labels({ search: kiosk.id.slice(0, 13) })).toEqual(["kiosk"]);
    await kiosk.heartbeat({ label: "gate" });
    await order("release", kiosk);
    expect([await labels({ search: "kiosk" }), await labels({ search: "gate", status: "RELEASED" })]).toEqual(
      [[], ["gate"]],
    );
  });

  test("a machine's history keeps its last hundred changes, and no routine heartbeat", async () => {
    const { activated, show, order } = await fleet(engine);
    const till = await activated();
    await till.heartbeat();
    await order("release", till);
    for (const _ of [1, 2, 3]) await till.heartbeat();
    const events = async () => (await show(till)).history.map(({ event }: { event: string }) => event);
    expect(await events()).toEqual(["refused", "released", "activated"]);
    await till.activate();
    for (let n = 0; n < 101; n++) await order("extend", till);
    expect(await events()).toEqual(Array(100).fill("extended"));
  });

  test("support can see why a machine that never got a seat was turned away", async () => {
    const { activated, machine, show, license } = await fleet(engine);
    await activated();
    for (let n = 0; n < 102; n++) await machine().activate();
    expect((await license()).refusals).toHaveLength(100);
    const [{ machine_id }] = (await license()).refusals;
    await expect(show(Object.assign(machine(), { id: machine_id }))).rejects.toThrow(/one seat is taken/);
  });
});
