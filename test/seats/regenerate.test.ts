import { describe, expect, test } from "vitest";
import { DAY, HOUR, MINUTE } from "../../src/platform/duration.ts";
import { generatePrivateKey } from "../../src/protocol/keys.ts";
import { openLease } from "../../src/protocol/lease.ts";
import { licenseId } from "../../src/protocol/license-key.ts";
import { ENGINES } from "../support/server.ts";
import { fleet, hardware } from "./fleet.ts";

describe.each(ENGINES)("a licence's id and key on %s", (engine) => {
  async function leaked(terms = {}) {
    const server = await fleet(engine, { max_machines: 3, ...terms });
    const { id } = await server.license();
    const regenerate = async (input = {}): Promise<string> =>
      (await server.admin("POST", `/licenses/${id}/regenerate`, input)).license_key;
    return { ...server, id, regenerate };
  }

  test("an installation that was taken for reinstalled gets no seat once its successor is released", async () => {
    const { activated, clock, order, seats, regenerate } = await leaked();
    const computer = { ...hardware("m", "b", "d"), label: "pc", directory_hash: "ab" };
    const first = await activated(computer);
    await clock.advance(HOUR);
    const second = await activated(computer);
    await regenerate();
    await order("release", second);
    expect([await first.heartbeat(), await seats()]).toEqual(["LICENSE_KEY_REPLACED", 0]);
  });

  test("two people who replace one leaked key make one new key", async () => {
    const { admin, key, license } = await leaked();
    const replace = () =>
      admin("POST", `/licenses/${key}/regenerate`).then(
        ({ license_key }) => license_key,
        ({ code }) => code,
      );
    const outcomes = await Promise.all([replace(), replace()]);
    expect(outcomes.sort()).toEqual(["CONFLICT", (await license()).license_key]);
  });

  test("going back to an earlier key brings its spellings back", async () => {
    const { activated, machine, regenerate } = await leaked({ license_key: "ABCD-EFGH-1234" });
    await activated({}, "abcd-efgh-1234");
    await regenerate();
    await regenerate({ new_key: "ABCD-EFGH-1234" });
    expect(await machine({}, "abcd-efgh-1234").activate()).toBe("ACTIVE");
  });

  test("every route finds a licence by its id, its key or an earlier key", async () => {
    const { admin, id, key, regenerate, activated } = await leaked();
    const till = await activated();
    const next = await regenerate();
    expect(next).not.toBe(key);
    for (const name of [id, id.toUpperCase(), key, next, next.toLowerCase()]) {
      const expected = { id, license_key: next };
      expect(await admin("GET", `/licenses/${name}`)).toMatchObject(expected);
      expect(await admin("PATCH", `/licenses/${name}`, { max_machines: 4 })).toMatchObject(expected);
      expect(await admin("POST", `/licenses/${name}/resume`)).toMatchObject(expected);
      const { items } = await admin("GET", "/machines", { license_key: name });
      expect(items).toMatchObject([{ machine_id: till.id, license_id: id, license_key: next }]);
    }
    for (const search of [id, key, next, key.slice(-5), "acme"]) {
      expect((await admin("GET", "/licenses", { search })).items, search).toMatchObject([{ id }]);
    }
    const { items } = await admin("GET", "/audit", { target: id });
    expect(items.slice(-2)).toMatchObject([
      { action: "license.regenerated", target: next, license_id: id },
      { action: "license.issued", target: key, license_id: id },
    ]);
  });

  test("the old key takes no seat, the new one does, and a seated machine carries on", async () => {
    const { key, regenerate, activated, machine, seats, license } = await leaked();
    const till = await activated();
    const next = await regenerate();

    const { word, lease, reply } = await till.call("heartbeat");
    expect([word, lease?.license_id]).toEqual(["ACTIVE", licenseId(key)]);
    expect(JSON.stringify(reply)).not.toContain(next);
    expect(await till.activate()).toBe("ACTIVE");

    const thief = machine();
    expect(await thief.call("activate")).toMatchObject({ http: 403, word: "LICENSE_KEY_REPLACED" });
    expect(await thief.activate({ replaces: till.id })).toBe("LICENSE_KEY_REPLACED");
    expect((await license()).refusals).toMatchObject([{ machine_id: thief.id }]);

    const second = await activated({}, next);
    expect((await second.call("heartbeat")).lease?.license_id).toBe(licenseId(next));
    expect(await till.activate({ replaces: second.id })).toBe("LICENSE_KEY_REPLACED");
    expect(await seats()).toBe(2);
  });

  test("the old key takes no seat by file either", async () => {
    const { admin, regenerate, machine } = await leaked();
    const answer = (request: string) => admin("POST", "/air-gap/answer", { request });
    const seated = machine();
    await answer(seated.requestFile("activate"));
    await regenerate();
    expect(await answer(seated.requestFile("heartbeat"))).toMatchObject({ status: "ACTIVE" });
    for (const action of ["activate", "heartbeat"] as const) {
      await expect(answer(machine().requestFile(action))).rejects.toMatchObject({
        code: "LICENSE_KEY_REPLACED",
      });
    }
  });

  test("a released machine needs the new key, and a seated one changes key in its own seat", async () => {
    const { regenerate, activated, order, seats } = await leaked({ max_machines: 2 });
    const [thief, till] = [await activated(), await activated()];
    const next = await regenerate();
    till.licenseKey = next;
    expect(await till.activate()).toBe("ACTIVE");
    expect(await seats()).toBe(2);
    await order("release", thief);
    expect(await thief.heartbeat()).toBe("MACHINE_RELEASED");
    expect(await thief.activate()).toBe("LICENSE_KEY_REPLACED");
    expect(await seats()).toBe(1);
  });

  test("a seated machine that loses its own key still recovers with the old licence key", async () => {
    const { regenerate, activated } = await leaked();
    const till = await activated(hardware("a", "b", "c"));
    await regenerate();
    const cleared = till.clone({ key: generatePrivateKey(), held: {} });
    expect(await cleared.activate({ recovering: true })).toBe("ACTIVE");
  });

  test("an extension names the key that its machine holds", async () => {
    const { key, regenerate, activated, order, vendor } = await leaked();
    const before = await activated();
    const next = await regenerate();
    const after = await activated({}, next);
    await regenerate();
    const named = [];
    for (const machine of [before, after]) {
      const { file } = await order("extend", machine);
      named.push(openLease(JSON.parse(file), vendor)?.license_id);
    }
    expect(named).toEqual([licenseId(key), licenseId(next)]);
  });

  test("a floating machine comes and goes on the old key only if it held a seat at the change", async () => {
    const { regenerate, activated, clock, runJobs } = await leaked({ reclaim_after_seconds: 3600 });
    const [gone, forgotten] = [await activated(), await activated()];
    await clock.advance(2 * HOUR);
    await runJobs();
    const laptop = await activated();
    await clock.advance(MINUTE);
    await regenerate();
    await clock.advance(12 * HOUR);
    await runJobs();
    expect([await laptop.heartbeat(), await gone.heartbeat()]).toEqual(["ACTIVE", "LICENSE_KEY_REPLACED"]);
    await clock.advance(91 * DAY);
    await runJobs();
    expect(await forgotten.activate()).toBe("LICENSE_KEY_REPLACED");
  });

  test("a regeneration can be undone, and no key goes to two licences", async () => {
    const { admin, id, key, regenerate, issue, activated, machine } = await leaked();
    const other = await issue();
    const next = await regenerate();
    for (const license_key of [key, next, id]) {
      await expect(issue({ license_key })).rejects.toMatchObject({ code: "LICENSE_EXISTS" });
      await expect(
        admin("POST", `/licenses/${other}/regenerate`, { new_key: license_key }),
      ).rejects.toMatchObject({ code: "LICENSE_EXISTS" });
    }
    expect(await regenerate({ new_key: key })).toBe(key);
    await activated();
    expect(await machine({}, next).activate()).toBe("LICENSE_KEY_REPLACED");
  });

  test("an export of a regenerated licence imports as unchanged", async () => {
    const { admin, regenerate } = await leaked();
    const stale = (await admin("GET", "/license-export")).csv;
    await regenerate();
    const { csv } = await admin("GET", "/license-export");
    expect(await admin("POST", "/license-import", { csv })).toMatchObject({ imported: 0, unchanged: 1 });
    await expect(admin("POST", "/license-import", { csv: stale })).rejects.toThrow(/license_key.*differs/);
  });

  test("after a restore has lost a regeneration, repeating it brings the machines of both keys back", async () => {
    const { admin, regenerate, activated, backUp, clock, seats } = await leaked();
    const before = await activated();
    const restore = await backUp();
    await clock.advance(MINUTE);
    const next = await regenerate();
    const after = await activated({}, next);
    await before.heartbeat();
    await restore();
    await clock.advance(MINUTE);
    expect([await before.heartbeat(), await after.heartbeat()]).toEqual(["STALE_LICENSE", "UNKNOWN_LICENSE"]);
    const alerts = async () => (await admin("GET", "/license-alerts")).items;
    expect(await alerts()).toContainEqual(
      expect.objectContaining({ license_key: next, remedy: expect.stringContaining("--new-key") }),
    );
    await regenerate({ new_key: next });
    expect([await before.heartbeat(), await after.heartbeat()]).toEqual(["ACTIVE", "ACTIVE"]);
    expect([await alerts(), await seats()]).toEqual([[], 2]);
  });

  test("a revoked or hardware-bound licence keeps its key", async () => {
    const { admin, key, regenerate, issue } = await leaked();
    const bound = await issue({ hardware_fingerprint: hardware("a", "b", "c").fingerprint });
    await expect(admin("POST", `/licenses/${bound}/regenerate`)).rejects.toMatchObject({
      code: "INVALID_TERMS",
    });
    await admin("POST", `/licenses/${key}/revoke`);
    await expect(regenerate()).rejects.toMatchObject({ code: "LICENSE_REVOKED" });
  });
});
