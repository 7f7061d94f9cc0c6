import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { DAY } from "../../src/platform/duration.ts";
import { amendedLicense, draftLicense, renewedLicense } from "../../src/server/licensing/licenses/terms.ts";
import { ENGINES } from "../support/server.ts";
import { fleet } from "./fleet.ts";

test("a mistyped date that is corrected leaves no trace", () => {
  const date = fc.constantFrom("2020-01-01", "2027-12-31", "2028-06-30", "2072-12-31", "9999-12-31");
  const packages = fc.subarray(["base", "addon"]);
  const set = (license, [names, expiry_date]) =>
    names.length > 0
      ? renewedLicense(license, { packages: names, expiry_date }, 0)
      : amendedLicense(license, { expiry_date });
  const issued = draftLicense(
    { customer: "Acme", packages: ["base", "addon"], expiry_date: "2027-12-31" },
    0,
  );
  const step = (license, change) => {
    try {
      return set(license, change);
    } catch {
      return license;
    }
  };
  fc.assert(
    fc.property(
      fc.array(fc.tuple(packages, date), { maxLength: 3 }),
      packages,
      date,
      date,
      (earlier, names, wrong, right) => {
        const before = earlier.reduce(step, issued);
        expect(step(step(before, [names, wrong]), [names, right])).toEqual(step(before, [names, right]));
      },
    ),
    { numRuns: 1000 },
  );
});

describe.each(ENGINES)("changes to a licence on %s", (engine) => {
  async function site(terms = {}) {
    const made = await fleet(engine, { packages: ["base"], expiry_date: "2027-12-31", ...terms });
    return {
      ...made,
      update: (input) => made.admin("PATCH", `/licenses/${made.key}`, input),
      act: (verb, input = {}) => made.admin("POST", `/licenses/${made.key}/${verb}`, input),
      found: async (query) => (await made.admin("GET", "/licenses", query)).items.length,
    };
  }

  test("a package that ends later does not take over the term, and lists go by the next package to end", async () => {
    const { update, act, found, clock, runJobs } = await site();
    await update({ add_packages: ["addon"], expiry_date: "2028-06-30" });
    expect([await found({ expires_by: "2027-12-30" }), await found({ expires_by: "2027-12-31" })]).toEqual([
      0, 1,
    ]);
    expect(await act("renew", { days: 365 })).toMatchObject({
      expiry_date: "2028-12-30",
      package_expiry: { addon: "2028-06-30" },
      warnings: ["The package addon keeps its own last day, 2028-06-30."],
    });
    await clock.advance(Date.parse("2028-07-01") - clock.now());
    await runJobs();
    expect([await found({ expires_by: "2028-12-29" }), await found({ expires_by: "2028-12-30" })]).toEqual([
      0, 1,
    ]);
  });

  test("a licence is renewed after its only package's date was mistyped and corrected", async () => {
    const { act } = await site();
    await act("renew", { packages: ["base"], expiry_date: "2072-12-31" });
    expect((await act("renew", { packages: ["base"], expiry_date: "2028-12-31" })).warnings).toEqual([
      "This moves a last day back: base from 2072-12-31 to 2028-12-31.",
    ]);
    expect((await act("renew", { days: 365 })).expiry_date).toBe("2029-12-31");
  });

  test("a renewal that would renew nothing is refused, and a repeated date is not", async () => {
    const { act, update } = await site({ packages: ["base", "addon"] });
    expect((await act("renew", { expiry_date: "2027-12-31" })).expiry_date).toBe("2027-12-31");
    await update({ package_dates: { base: "2027-01-31", addon: "2027-02-28" } });
    await expect(act("renew", { days: 30 })).rejects.toThrow(/renew nothing.*base \(2027-01-31\)/);
  });

  test("adding a package again takes no time away, unless a date is given, and then it warns", async () => {
    const { update } = await site();
    await update({ add_packages: ["addon"], expiry_date: "2030-03-01" });
    expect(await update({ add_packages: ["addon"] })).toMatchObject({
      expiry_date: "2030-03-01",
      warnings: [],
    });
    expect((await update({ add_packages: ["addon"], expiry_date: "2029-01-01" })).warnings).toEqual([
      "This moves a last day back: addon from 2030-03-01 to 2029-01-01.",
    ]);
  });

  test("an export keeps the term apart from a package's later date", async () => {
    const { update, admin, key } = await site();
    await update({ add_packages: ["addon"], expiry_date: "2028-06-30" });
    const other = await fleet(engine);
    await other.admin("POST", "/license-import", { csv: (await admin("GET", "/license-export")).csv });
    expect((await other.admin("POST", `/licenses/${key}/renew`, { days: 365 })).expiry_date).toBe(
      "2028-12-30",
    );
  });

  test("what changes nothing leaves no record, and what does has its old and new values", async () => {
    const { act, update, license, admin } = await site({ trial_days: 14 });
    const { updated_at } = await license();
    expect((await update({ customer: "Acme", features: {}, grace_seconds: null })).updated_at).toBe(
      updated_at,
    );
    await update({ trial: false });
    for (let n = 0; n < 3; n++) await act("revoke");
    expect((await admin("GET", "/audit", { action: "license.*", customer: "acm" })).items).toMatchObject([
      { action: "license.revoked" },
      { details: { changes: { trial: { from: true, to: false }, trial_days: { from: 14, to: null } } } },
      { action: "license.issued" },
    ]);
  });

  test("an alert after a restore stays until the change is repeated, or the terms are confirmed", async () => {
    const { act, update, activated, backUp, license, clock } = await site();
    const [till, restore] = [await activated(), await backUp()];
    await clock.advance(DAY);
    await act("renew", { days: 1 });
    await till.heartbeat();
    await restore();
    expect(await till.heartbeat()).toBe("STALE_LICENSE");
    await update({ customer: "Acme" });
    expect((await license()).alerts).toHaveLength(1);
    await act("confirm");
    expect([(await license()).alerts, await till.heartbeat()]).toEqual([[], "ACTIVE"]);
  });

  test("an edit of a licence that has changed since it was read is refused", async () => {
    const { update, license } = await site();
    const { updated_at: if_updated_at } = await license();
    const edits = await Promise.allSettled(
      [2, 3].map((max_machines) => update({ max_machines, if_updated_at })),
    );
    expect(edits.map((edit) => edit.reason?.code).sort()).toEqual(["CONFLICT", undefined]);
  });

  test("a key of dots is refused, and a name is found by plain letters in any order", async () => {
    const { issue, found } = await site();
    await expect(issue({ license_key: ".." })).rejects.toMatchObject({ code: "BAD_REQUEST" });
    const key = await issue({ customer: "Café Müller & Søn Łódź" });
    for (const search of ["lodz", "muller cafe", "son", key.split("-")[1], key.replaceAll("-", " ")])
      expect(await found({ search }), search).toBe(1);
    expect(await found({ search: "muller acme" })).toBe(0);
  });
});
