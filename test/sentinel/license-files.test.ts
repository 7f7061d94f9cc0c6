import { describe, expect, test } from "vitest";
import { generatePrivateKey } from "../../src/protocol/keys.ts";
import { retireSigningKeys, rotateSigningKey } from "../../src/server/api/admin/root-key.ts";
import { ENGINES } from "../support/server.ts";
import { movedServer, SOFTWARE_ID, sentinelFile } from "./fixture.ts";

const BOUND = {
  license_type: "HARDWARE_BOUND",
  hardware_fingerprint: "ab".repeat(32),
  features: null,
  server_url: undefined,
  heartbeat_interval_minutes: undefined,
  heartbeat_grace_period_days: undefined,
};

describe.each(ENGINES)("importing licence files on %s", (engine) => {
  test("keeps each file's terms, changes nothing in a dry run, and is safe to repeat", async () => {
    const { importFiles, admin } = await movedServer({ engine });
    const files = { "eu/Acme Ltd.lic": sentinelFile("KEY-1"), "key2.lic": sentinelFile("KEY-2", BOUND) };
    expect(await importFiles(files, true)).toMatchObject({ dry_run: true, imported: 2 });
    expect((await admin("GET /licenses")).items).toEqual([]);
    expect(await importFiles(files)).toMatchObject({ imported: 2, unchanged: 0 });
    expect(await admin("GET /licenses/:key", { key: "KEY-1" })).toMatchObject({
      customer: "eu/Acme Ltd",
      org_id: "the-org",
      software_id: SOFTWARE_ID,
      packages: [SOFTWARE_ID],
      issue_date: "2024-02-01",
      expiry_date: "2099-06-30",
      max_machines: 2,
      features: { tier: "gold" },
      offline_policy: "budget",
      heartbeat_interval_seconds: 1800,
      grace_seconds: 3 * 86_400,
    });
    // Its file is named after its key, which must not become a customer's name.
    expect(await admin("GET /licenses/:key", { key: "KEY-2" })).toMatchObject({
      customer: "the-org",
      hardware_fingerprint: BOUND.hardware_fingerprint,
    });

    await admin("POST /licenses/:key/renew", { key: "KEY-1", expiry_date: "2100-01-01" });
    expect(await importFiles(files)).toMatchObject({
      imported: 0,
      unchanged: 2,
      warnings: [expect.stringMatching(/Acme Ltd.lic: .* differs in expiry_date/)],
    });
    expect((await admin("GET /licenses/:key", { key: "KEY-1" })).expiry_date).toBe("2100-01-01");
  });

  test("imports nothing if any file is wrong, and names each", async () => {
    const { importFiles, admin } = await movedServer({ engine });
    const good = Object.fromEntries(
      Array.from({ length: 60 }, (_, n) => [`${n}.lic`, sentinelFile(`GOOD-${n}`)]),
    );
    const edited = { ...JSON.parse(sentinelFile("A")), payload: JSON.parse(sentinelFile("B")).payload };
    const { details } = await importFiles({
      ...good,
      edited: JSON.stringify(edited),
      foreign: sentinelFile("C", {}, generatePrivateKey()),
      cut: sentinelFile("D").slice(0, 200),
      seats: sentinelFile("E", { max_machines: 0 }),
      twin: sentinelFile("GOOD-1", { max_machines: 9 }),
    }).catch((error) => error);
    expect(details.errors).toEqual([
      { file: "edited", message: expect.stringContaining("edited") },
      { file: "foreign", message: expect.stringContaining("--signing-key") },
      { file: "cut", message: expect.stringContaining("cut short") },
      { file: "seats", message: expect.stringContaining("max_machines") },
      { file: "twin", message: expect.stringContaining("same key and dates") },
    ]);
    expect((await admin("GET /licenses")).items).toEqual([]);
    expect((await importFiles(good)).imported).toBe(60);
  });
});

test("of several files for one key, the renewal counts, and another address is pointed out", async () => {
  const { importFiles } = await movedServer();
  const renewal = sentinelFile("KEY", { expiry_date: "2100-01-01", server_url: "https://old.test/" });
  const { licenses, warnings } = await importFiles({ a: sentinelFile("KEY"), b: renewal, c: renewal });
  expect(licenses).toMatchObject([{ customer: "b", expiry_date: "2100-01-01" }]);
  expect(warnings.slice(2)).toEqual([
    expect.stringContaining("call https://old.test."),
    expect.stringMatching(/^a is passed over: b /),
  ]);
});

test("a file that Leasehold wrote is not imported, since a trial would become a full licence", async () => {
  const [first, second] = [await movedServer(), await movedServer()];
  const { file } = await first.admin("POST /licenses", {
    customer: "Acme",
    packages: ["app"],
    trial_days: 14,
  });
  await expect(second.importFiles({ file })).rejects.toThrow(/Leasehold wrote it/);
});

test("files are imported after a rotation, but not once their key is retired", async () => {
  const { importFiles, admin, made } = await movedServer();
  await rotateSigningKey(admin, made.root_key_file);
  expect((await importFiles({ a: sentinelFile("KEY-1") })).imported).toBe(1);
  await retireSigningKeys(admin, made.root_key_file);
  await expect(importFiles({ b: sentinelFile("KEY-2") })).rejects.toThrow(/retired/);
});

test("a file whose features are null has none", async () => {
  const { importFiles, admin } = await movedServer();
  await importFiles({ plain: sentinelFile("KEY", { features: null }) });
  expect((await admin("GET /licenses/:key", { key: "KEY" })).features).toEqual({});
});

test("no key gets into a customer's name, however the file is named", async () => {
  const { importFiles } = await movedServer();
  const { licenses } = await importFiles({
    "Acme/ABCD_EFGH_1234_5678.lic": sentinelFile("ABCD-EFGH-1234-5678"),
    "Bolt/Bolt QRST 9876 5432.lic": sentinelFile("SENT-QRST-9876-5432"),
    "ABCD-EFGH-1234-5678/Cole.lic": sentinelFile("OTHER-KEY-1"),
    "k1.lic": sentinelFile("K-1"),
  });
  expect(licenses.map(({ customer }) => customer)).toEqual(["Acme", "Bolt", "Cole", "the-org"]);
});
