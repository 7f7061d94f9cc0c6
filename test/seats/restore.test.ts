import { describe, expect, test } from "vitest";
import { DAY, MINUTE } from "../../src/platform/duration.ts";
import { signEnvelope, unverifiedPayload } from "../../src/protocol/envelope.ts";
import { generatePrivateKey } from "../../src/protocol/keys.ts";
import { retireSigningKeys, rotateSigningKey } from "../../src/server/api/admin/root-key.ts";
import { rootKeyPath } from "../../src/server/app/directory.ts";
import { ENGINES } from "../support/server.ts";
import { fleet, hardware } from "./fleet.ts";

describe.each(ENGINES)("a server restored from a backup, on %s", (engine) => {
  test("readmits a machine by its lease, even beyond the seats and after a month", async () => {
    const { activated, backUp, order, seats, clock, audited, machine } = await fleet(engine);
    const replaced = await activated();
    const restore = await backUp();
    await order("release", replaced);
    const successor = await activated({ spent_seconds: 40 });
    await restore();
    await clock.advance(30 * DAY);
    expect((await successor.call("heartbeat")).reply).toMatchObject({ status: "ACTIVE", spent_seconds: 40 });
    expect(await seats()).toBe(2);
    expect(await audited("machine.readmitted")).toHaveLength(1);
    await order("release", replaced);
    expect(await replaced.heartbeat()).toBe("MACHINE_RELEASED");
    expect(await machine().activate()).toBe("NO_SEATS");
  });

  test("follows a machine that has since come back, changed its key or changed its licence", async () => {
    const { activated, backUp, order, seats, clock, issue } = await fleet(engine, { max_machines: 3 });
    const next = await issue();
    const [back, rekeyed, moved] = [
      await activated(),
      await activated(hardware("id", "board")),
      await activated(),
    ];
    await order("release", back);
    const restore = await backUp();
    await clock.advance(MINUTE);
    rekeyed.key = generatePrivateKey();
    moved.licenseKey = next;
    for (const till of [back, rekeyed, moved]) expect(await till.activate()).toBe("ACTIVE");
    await restore();
    for (const till of [back, rekeyed, moved]) expect(await till.heartbeat()).toBe("ACTIVE");
    expect([await seats(), await seats(next)]).toEqual([2, 1]);
  });

  test("gives a free seat, and no more, for a lease whose signing key has been retired since", async () => {
    const { activated, backUp, order, clock, admin, dataDir } = await fleet(engine, { max_machines: 2 });
    const tills = [await activated(), await activated()];
    for (const till of tills) await order("release", till);
    const restore = await backUp();
    await clock.advance(MINUTE);
    for (const till of tills) await till.activate();
    await restore();
    await activated();
    await rotateSigningKey(admin, rootKeyPath(dataDir));
    await retireSigningKeys(admin, rootKeyPath(dataDir));
    expect([await tills[0].heartbeat(), await tills[1].heartbeat()]).toEqual(["ACTIVE", "NO_SEATS"]);
  });

  test("readmits nobody on a forged or borrowed lease, and raises no alert for one", async () => {
    const { activated, machine, admin } = await fleet(engine);
    const holder = await activated();
    const { lease } = holder.held;
    const payload = { ...(lease && unverifiedPayload(lease)), updated_at: "2030-01-01T00:00:00.000Z" };
    expect(await machine({ lease }).heartbeat()).toBe("UNKNOWN_MACHINE");
    expect(await holder.heartbeat({ lease: signEnvelope(payload, { key: holder.key }) })).toBe("ACTIVE");
    expect((await admin("GET", "/license-alerts")).items).toEqual([]);
  });

  test("does not call a renewed licence expired, and alerts the vendor once until it is renewed again", async () => {
    const site = await fleet(engine, { expiry_date: "2026-06-02" });
    const renew = () => site.admin("POST", `/licenses/${site.key}/renew`, { expiry_date: "2027-06-02" });
    const till = await site.activated();
    const restore = await site.backUp();
    await renew();
    await till.heartbeat();
    await restore();
    await site.clock.advance(3 * DAY);
    for (const _ of [1, 2]) expect((await till.call("heartbeat")).reply?.code).toBe("STALE_LICENSE");
    expect(await site.audited("license.stale")).toHaveLength(1);
    expect((await site.license()).alerts).toMatchObject([{ lease_terms: { expiry_date: "2027-06-02" } }]);
    expect((await site.show(till)).diagnosis).toMatchObject({ reason: "STALE_LICENSE", locked_out: false });
    expect(JSON.stringify(site.logs)).not.toContain(site.key);
    await renew();
    expect(await till.heartbeat()).toBe("ACTIVE");
    expect(await site.license()).toMatchObject({ alerts: [], refusals: [] });
  });

  test("tells the vendor of a licence that it has lost, and carries on once that is issued again", async () => {
    const { activated, backUp, issue, admin, clock } = await fleet(engine);
    const restore = await backUp();
    const license_key = await issue({ packages: ["lost"] });
    const till = await activated({}, license_key);
    await restore();
    await clock.advance(MINUTE);
    expect((await till.call("heartbeat")).reply?.code).toBe("UNKNOWN_LICENSE");
    const alert = { license_key, customer: null, lease_terms: { packages: ["lost"] } };
    expect((await admin("GET", "/license-alerts")).items).toMatchObject([alert]);
    await issue({ license_key, packages: ["lost"] });
    expect(await till.heartbeat()).toBe("ACTIVE");
    expect((await admin("GET", "/license-alerts")).items).toEqual([]);
  });
});
