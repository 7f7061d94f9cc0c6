import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { openLease } from "../../src/protocol/lease.ts";
import { openLicense, parseLicenseFile } from "../../src/protocol/license.ts";
import { leasehold, leaseholdJson } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { fleet } from "./fleet.ts";

async function desk() {
  const site = await fleet("sqlite");
  const options = { cwd: temporaryDirectory(), env: { LEASEHOLD_ADMIN_TOKEN: site.token } };
  const where = ["--server", await site.listen(), "--data-dir", "."];
  const path = (name: string) => join(options.cwd, name);
  return {
    ...site,
    path,
    read: (name: string) => readFileSync(path(name), "utf8"),
    run: (command: string) => leasehold([...command.split(" "), ...where], options),
    json: (command: string) => leaseholdJson([...command.split(" "), ...where], options),
  };
}

test("a vendor issues, changes, downloads and revokes a licence", async () => {
  const { json, run, read, vendor } = await desk();
  const features = "--feature seats=5 --feature version=1.10 --feature beta=true --feature url=a=b";
  const terms = "--machines 3 --expires 2026-12-31 --heartbeat 1s --grace 3s --reclaim-after 1h";
  const issued = await json(
    `license issue --customer Beta --package a --package b ${terms} ${features} -o beta.lic`,
  );
  const license = openLicense(parseLicenseFile(read("beta.lic")), vendor);
  expect(license).toMatchObject({
    packages: ["a", "b"],
    max_machines: 3,
    heartbeat_interval_seconds: 1,
    grace_seconds: 3,
    features: { seats: 5, version: "1.10", beta: true, url: "a=b" },
  });
  expect(issued).toMatchObject({ ...license, reclaim_after_seconds: 3600 });

  const key = issued.license_key.toLowerCase().replaceAll("-", "");
  const updated = await json(
    `license update ${key} --add-package c --expires 2026-07-01 --reclaim-after never`,
  );
  expect(updated).toMatchObject({
    package_expiry: { c: "2026-07-01" },
    reclaim_after_seconds: null,
    trial: false,
  });
  expect((await run(`license renew ${key} --expires 2026-01-01`)).stderr).toMatch(/warning: .*expired/);
  await json(`license download ${key} -o beta.lic`);
  expect(openLicense(parseLicenseFile(read("beta.lic")), vendor).expiry_date).toBe("2026-01-01");
  expect((await run(`license revoke ${key}`)).status).toBe(64);
  await json(`license revoke ${key} --yes`);
  expect(await json("license list --status revoked")).toMatchObject([{ customer: "Beta" }]);
});

test("support answers a mailed request, extends the machine, releases it and sees why it is out", async () => {
  const { json, run, read, path, machine, vendor, key } = await desk();
  const till = machine({ label: "till" });
  writeFileSync(path("request"), `\uFEFF${till.requestFile("activate").replaceAll("\n", "\r\n")}`, "utf16le");
  const answer = await json("license answer request --valid-for 30d -o answer");
  expect(answer).toMatchObject({ machine_id: till.id, valid_until: "2026-07-01T12:00:00.000Z" });
  await json(`machine extend ${till.id} -o extension`);
  expect(openLease(JSON.parse(read("extension")), vendor)).toMatchObject({ delivery: "extension" });
  expect((await run(`machine release ${till.id} --yes`)).stderr).toMatch(/no network.*2026-07-01/);
  expect((await run(`machine show ${till.id}`)).stdout).toMatch(
    /^It was released .* can run until 2026-07-01/,
  );
  expect(await json(`machine list --license ${key}`)).toMatchObject([{ label: "till", status: "RELEASED" }]);
  expect((await run(`license show ${key}`)).stdout).toContain(till.id);
});

test("a wrong flag or an unwritable file issues nothing", async () => {
  const { run, path, admin } = await desk();
  const issue = (flags: string) => run(`license issue --customer Beta --package a ${flags}`);
  const runs = await Promise.all(
    ["--expires 01/02/2027 -o x", "--heartbeat 500ms -o x", "-o nowhere/x"].map(issue),
  );
  expect(runs.map(({ status }) => status)).toEqual([64, 64, 1]);
  expect(runs[0].stderr).toContain("YYYY-MM-DD");
  expect(existsSync(path("x"))).toBe(false);
  expect((await admin("GET", "/licenses")).items).toHaveLength(1);
});
