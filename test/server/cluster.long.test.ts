import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { systemClock } from "../../src/platform/clock.ts";
import { loadVendor } from "../../src/protocol/vendor.ts";
import { adminClient } from "../../src/server/api/admin/client.ts";
import type { Transport } from "../../src/transport/transport.ts";
import { leaseholdJson } from "../support/child.ts";
import { Postgres } from "../support/postgres.ts";
import { hasPostgres } from "../support/server.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { WireMachine } from "../support/wire-machine.ts";
import { http, startNode } from "./nodes.ts";

const SEATS = 12;

test.runIf(hasPostgres())(
  "under load, a killed node and a PostgreSQL restart cost no licence, oversell no seat and admit no replay",
  { timeout: 240_000 },
  async () => {
    const postgres = await Postgres.start();
    onTestFinished(() => postgres.remove());
    const dataDir = temporaryDirectory();
    const env = { LEASEHOLD_SERVER_DATABASE_URL: (await postgres.createDatabase()).url };
    const made = await leaseholdJson(["server", "init", "--data-dir", dataDir, "--url", "http://lb.test"], {
      env,
    });
    // The second node has nothing but the database's URL and the wrapping key.
    const [first, second] = await Promise.all([
      startNode(dataDir, env),
      startNode(temporaryDirectory(), { ...env, LEASEHOLD_SERVER_KEY_FILE: join(dataDir, "wrapping.key") }),
    ]);
    const admin = adminClient(http, second.url, made.admin_token);
    const terms = { customer: "Acme", packages: ["pro"], max_machines: SEATS, on_copy: "refuse" };
    const { license_key } = await admin<{ license_key: string }>("POST", "/licenses", terms);

    let turn = 0;
    const balancer: Transport = (request) => [first, second][turn++ % 2].transport(request);
    const server = { transport: balancer, clock: systemClock, vendor: loadVendor(made.vendor_file) };
    const machines = Array.from({ length: 2 * SEATS }, () => new WireMachine(server, license_key));
    const heard = new Map(machines.map((machine): [WireMachine, string[]] => [machine, []]));
    let running = true;
    onTestFinished(() => {
      running = false;
    });
    const load = machines.map(async (machine) => {
      while (running) {
        const call = machine.held.lease ? machine.heartbeat() : machine.activate();
        heard.get(machine)?.push(await call.catch(({ code }) => code));
        await new Promise((resolve) => setTimeout(resolve, 100));
      }
    });
    const seated = () => machines.filter(({ held }) => held.lease);
    const untilEachHears = async (word: string, whom: () => WireMachine[]) => {
      const since = new Map(machines.map((machine) => [machine, heard.get(machine)?.length]));
      const hasHeard = (machine: WireMachine) => heard.get(machine)?.includes(word, since.get(machine));
      await expect.poll(() => whom().every(hasHeard), { timeout: 60_000 }).toBe(true);
    };
    await expect.poll(() => seated().length).toBe(SEATS);

    const spare = await admin<{ license_key: string }>("POST", "/licenses", terms);
    const witness = new WireMachine(server, spare.license_key);
    await witness.activate();
    const captured = witness.request("heartbeat");
    expect((await witness.send(captured, first)).word).toBe("ACTIVE");
    expect((await witness.send(captured, second)).word).toBe("REPLAYED");

    await first.child.stop("SIGKILL");
    await untilEachHears("ACTIVE", seated);

    await postgres.halt();
    await untilEachHears("SERVER_UNAVAILABLE", () => machines);
    expect([await second.status("/healthz"), await second.status("/readyz")]).toEqual([200, 503]);
    await postgres.resume();
    await untilEachHears("ACTIVE", seated);
    running = false;
    await Promise.all(load);

    expect(await second.status("/readyz")).toBe(200);
    expect((await witness.send(captured, second)).word).toBe("REPLAYED");
    expect(seated()).toHaveLength(SEATS);
    expect(await admin("GET", `/licenses/${license_key}`)).toMatchObject({ seats_used: SEATS });
    for (const [machine, words] of heard) {
      const verdicts = words.filter((word) => !["SERVER_UNREACHABLE", "SERVER_UNAVAILABLE"].includes(word));
      expect(new Set(verdicts)).toEqual(new Set([machine.held.lease ? "ACTIVE" : "NO_SEATS"]));
    }
    expect((await second.child.stop()).status).toBe(0);
    expect(second.child.stderr).not.toContain('"level":"error"');
  },
);
