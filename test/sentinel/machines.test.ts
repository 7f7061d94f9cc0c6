import { describe, expect, test } from "vitest";
import { HOUR, MINUTE } from "../../src/platform/duration.ts";
import { generatePrivateKey, privateKeyPem, publicKeyPem } from "../../src/protocol/keys.ts";
import { MODULES } from "../../src/server/app/modules.ts";
import { machineImportModule, machineImportTask } from "../../src/server/import/machine-task.ts";
import { ENGINES } from "../support/server.ts";
import { csvOf, movedServer, sentinelFile } from "./fixture.ts";

const KEY = "6f9619ff-8b86-4011-b42d-00c04fc964ff";

async function withLicense(options: Parameters<typeof movedServer>[0] = {}) {
  const server = await movedServer(options);
  await server.importFiles({ acme: sentinelFile(KEY) });
  return {
    ...server,
    clients: (count: number) => Array.from({ length: count }, () => server.client(KEY)),
    seats: async () => (await server.admin("GET /licenses/:key", { key: KEY })).seats_used,
  };
}

describe.each(ENGINES)("importing machines on %s", (engine) => {
  test("lets an activated client heartbeat, and a repeat undoes no release", async () => {
    const { url, clients, importMachines, seats, admin } = await withLicense({ engine });
    const [one, two] = clients(2);
    const csv = csvOf(one.row, two.row);
    expect(await importMachines(csv, true)).toMatchObject({ dry_run: true, imported: 2 });
    expect(await one.heartbeat(url)).toBe(404);

    expect(await importMachines(csv)).toMatchObject({ imported: 2, over_seats: [], warnings: [] });
    expect(await admin("GET /machines/:id", { id: one.id })).toMatchObject({
      client: "sentinel",
      diagnosis: { state: "licensed" },
      history: [{ event: "imported" }],
    });
    expect([await one.heartbeat(url), await seats()]).toEqual(["ACTIVE", 2]);

    await admin("POST /machines/:id/release", { id: two.id });
    expect(await importMachines(csv)).toMatchObject({
      imported: 0,
      unchanged: 2,
      warnings: ["Row 3: the machine is RELEASED here, and stays so."],
    });
    expect([await two.heartbeat(url), await seats()]).toEqual([403, 1]);
  });

  test("keeps machines beyond the licence's seats running, and says so", async () => {
    const { url, clients, importMachines, seats } = await withLicense({ engine });
    const [first, ...others] = clients(3);
    await importMachines(csvOf(first.row));
    for (const dryRun of [true, false]) {
      expect(await importMachines(csvOf(...others.map(({ row }) => row)), dryRun)).toMatchObject({
        over_seats: [{ customer: "acme", machines: 3, max_machines: 2 }],
        warnings: [expect.stringContaining("more machines than seats")],
      });
    }
    for (const client of [first, ...others]) expect(await client.heartbeat(url)).toBe("ACTIVE");
    expect(await seats()).toBe(3);
  });

  test("imports nothing if any row is wrong, and names each", async () => {
    const { clients, client, importMachines, importFiles, seats } = await withLicense({ engine });
    await importFiles({
      b: sentinelFile("BOUND", { license_type: "HARDWARE_BOUND", hardware_fingerprint: "0a".repeat(32) }),
    });
    const [known, ...good] = clients(31);
    await importMachines(csvOf(known.row));
    const other = generatePrivateKey();
    const { details } = await importMachines(
      csvOf(
        ...good.map(({ row }) => row),
        good[0].row,
        client("UNKNOWN").row,
        client("BOUND").row,
        `${known.id},${KEY},"${publicKeyPem(other)}"`,
        `m1,${KEY},"${privateKeyPem(other)}"`,
        `no id,${KEY},`,
        "m2",
      ),
    ).catch((error) => error);
    expect(details.errors.map(({ row, column, message }) => `${row} ${column} ${message}`)).toEqual(
      [
        /^32 machine_id Row 2 has the same/,
        /^33 license_key .* no such licence/,
        /^34 license_key .* hardware-bound/,
        /^35 public_key_pem .* another key/,
        /^36 public_key_pem .* private key/,
        /^37 machine_id .* UUID/,
        /^37 public_key_pem It is empty/,
        /^38 undefined The row ends/,
      ].map((pattern) => expect.stringMatching(pattern)),
    );
    expect(await seats()).toBe(1);
  });

  test("is finished by a job if it is interrupted after its commit", async () => {
    let batches = 0;
    const apply: typeof machineImportTask.apply = (context, batch) =>
      ++batches === 2
        ? Promise.reject(new Error("The power failed."))
        : machineImportTask.apply(context, batch);
    const modules = MODULES.map((each) =>
      each === machineImportModule ? { tasks: [{ ...machineImportTask, apply }] } : each,
    );
    const { clients, importMachines, seats, clock, node } = await withLicense({ engine, modules });
    await expect(importMachines(csvOf(...clients(25).map(({ row }) => row)))).rejects.toThrow(/committed/);
    await clock.advance(MINUTE);
    await node.scheduler.runDue();
    expect(await seats()).toBe(25);
  });
});

test("a database's spelling of ids and keys, and its statuses, are understood", async () => {
  const { url, clients, importMachines, seats } = await withLicense();
  const machines = clients(3);
  const asStored = (uuid: string) => uuid.replaceAll("-", "").toUpperCase();
  const rows = machines.map(({ id, key }, index) =>
    [
      asStored(id),
      asStored(KEY),
      publicKeyPem(key).replaceAll("\n", "\\n"),
      ["ACTIVE", "DECOMMISSION_PENDING", "Decommissioned"][index],
      "x",
    ].join(";"),
  );
  const { warnings } = await importMachines(
    ["Machine ID;Licence key;machine_public_key_pem;Status;os", ...rows].join("\r\n"),
  );
  expect(warnings).toEqual(["Columns that are not read: os."]);
  const replies = await Promise.all(machines.map((machine) => machine.heartbeat(url)));
  expect([replies, await seats()]).toEqual([["ACTIVE", "DECOMMISSION_PENDING", "DECOMMISSIONED"], 2]);
});

test("a revoked licence's machine is imported, so that it hears of the revocation", async () => {
  const { url, clients, importMachines, admin } = await withLicense();
  const [machine] = clients(1);
  await admin("POST /licenses/:key/revoke", { key: KEY });
  await importMachines(csvOf(machine.row));
  expect(await machine.heartbeat(url)).toBe("REVOKED");
});

test("an imported machine that stays silent loses a floating seat", async () => {
  const { clients, importMachines, admin, seats, clock, node } = await withLicense();
  await admin("PATCH /licenses/:key", { key: KEY, reclaim_after_seconds: 7200 });
  await importMachines(csvOf(clients(1)[0].row));
  for (const expected of [1, 0]) {
    await clock.advance(1.5 * HOUR);
    await node.scheduler.runDue();
    expect(await seats()).toBe(expected);
  }
});
