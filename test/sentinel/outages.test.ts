import { createPublicKey } from "node:crypto";
import { describe, expect, test } from "vitest";
import { DAY } from "../../src/platform/duration.ts";
import { isSignedBy } from "../../src/protocol/keys.ts";
import { openLicense, parseLicenseFile } from "../../src/protocol/license.ts";
import { loadVendor } from "../../src/protocol/vendor.ts";
import { retireSigningKeys, rotateSigningKey } from "../../src/server/api/admin/root-key.ts";
import { json, type Route } from "../../src/server/api/route.ts";
import { ROUTES } from "../../src/server/api/routes.ts";
import { sqlitePath } from "../../src/server/store/open.ts";
import { openSqlite } from "../../src/server/store/sqlite.ts";
import { inTransaction, using } from "../../src/server/store/store.ts";
import { csvOf, movedServer, ORG_KEY, sentinelFile } from "./fixture.ts";

async function withClient(options: Parameters<typeof movedServer>[0] = {}) {
  const server = await movedServer(options);
  const client = server.client("KEY-1");
  await server.importFiles({ "acme.lic": sentinelFile("KEY-1") });
  await server.importMachines(csvOf(client.row));
  /** What a Sentinel client gets, and what an agent gets. */
  const both = async (caller = client) => [
    await caller.heartbeat(server.url),
    await caller.heartbeat(server.url, { protocol: 2 }),
  ];
  return { ...server, machine: client, both };
}

/** A route that keeps a request in flight until the test ends it. */
function slowRoute() {
  const waiting: (() => void)[] = [];
  const handle: Route["handle"] = () => new Promise((resolve) => waiting.push(() => resolve(json("late"))));
  return { waiting, routes: [...ROUTES, { method: "GET", path: "/slow", handle } as const] };
}

describe("a Sentinel client loses its connection, and an agent is told why,", () => {
  test("under overload", async () => {
    const { waiting, routes } = slowRoute();
    const { url, both, machine } = await withClient({ routes, server: { max_in_flight: 1 } });
    const slow = fetch(`${url}/slow`);
    await expect.poll(() => waiting.length).toBe(1);
    expect(await both()).toEqual(["grace", 503]);
    waiting[0]();
    await slow;
    expect(await machine.heartbeat(url)).toBe("ACTIVE");
  });

  test("over the rate limit", async () => {
    const { url, both, client } = await withClient({ server: { rate_limit: 1 } });
    expect(await client("KEY-1").heartbeat(url)).toBe(404);
    expect(await both()).toEqual(["grace", 429]);
  });

  test("while the server doubts its clock", async () => {
    const { clock, both } = await withClient();
    await clock.set(clock.now() + 2 * DAY);
    expect(await both()).toEqual(["grace", 503]);
  });

  test("when the database does not answer in time", async () => {
    const { dataDir, both } = await withClient({ server: { query_timeout: "100ms" } });
    const whileLocked = using(openSqlite(sqlitePath(dataDir)), (store) => inTransaction(store, () => both()));
    expect(await whileLocked).toEqual(["grace", 503]);
  });

  test("on an unexpected error", async () => {
    const { node, both } = await withClient();
    await node.context.db.schema.alterTable("machines").renameTo("lost").execute();
    expect(await both()).toEqual(["grace", 500]);
  });
});

test("a server that is shutting down sends a Sentinel client no error", async () => {
  const { waiting, routes } = slowRoute();
  const { url, machine, listener } = await withClient({ routes });
  const slow = fetch(`${url}/slow`);
  await expect.poll(() => waiting.length).toBe(1);
  const closing = listener.close();
  expect(await machine.heartbeat(url)).toMatch(/^(grace|ACTIVE)$/);
  waiting[0]();
  await Promise.all([slow, closing]);
  expect(await machine.heartbeat(url)).toBe("grace");
});

test("a Sentinel client verifies its replies after its key is rotated and retired, and still hears a revocation", async () => {
  const { url, machine, admin, made } = await withClient();
  await rotateSigningKey(admin, made.root_key_file);
  expect(await machine.heartbeat(url)).toBe("ACTIVE");
  await retireSigningKeys(admin, made.root_key_file);
  expect(await machine.heartbeat(url)).toBe("ACTIVE");
  await admin("POST /licenses/:key/revoke", { key: "KEY-1" });
  expect(await machine.heartbeat(url)).toBe("REVOKED");
});

test("after a retirement, a new licence file suits both a Sentinel client and an agent", async () => {
  const { admin, made } = await withClient();
  await rotateSigningKey(admin, made.root_key_file);
  await retireSigningKeys(admin, made.root_key_file);
  const vendor = loadVendor(await admin("GET /vendor-file"));
  const readers = ({ file }: { file: string }) => {
    const envelope = parseLicenseFile(file);
    const sentinel = isSignedBy(envelope.payload, envelope.sig, createPublicKey(ORG_KEY));
    return { sentinel, agent: attempt(() => openLicense(envelope, vendor)) };
  };
  const issue = (hardware_fingerprint?: string) =>
    admin("POST /licenses", { customer: "Acme", packages: ["app"], hardware_fingerprint });
  expect(readers(await admin("GET /licenses/:key/file", { key: "KEY-1" }))).toEqual({
    sentinel: true,
    agent: true,
  });
  expect(readers(await issue())).toEqual({ sentinel: true, agent: true });
  expect(readers(await issue("ab".repeat(32)))).toEqual({ sentinel: true, agent: false });
  expect(readers(await issue(`hw1:machine=${"a".repeat(24)}`))).toEqual({ sentinel: false, agent: true });
});

function attempt(work: () => unknown): boolean {
  try {
    work();
    return true;
  } catch {
    return false;
  }
}
