/** The real agent and the real server in one process, on a virtual clock and a disk that can lose power. */
import { onTestFinished } from "vitest";
import { listAudit } from "../../src/agent/audit/reader.ts";
import type { SecretView } from "../../src/agent/secrets/admin.ts";
import { openNamespace } from "../../src/keystore/open.ts";
import { silentLog } from "../../src/platform/log.ts";
import { resolveSettings, type SettingsInput } from "../../src/platform/settings/index.ts";
import type { Engine } from "../../src/server/store/store.ts";
import type { Transport } from "../../src/transport/transport.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { LOSE_ALL, type SurvivalRate } from "../support/lossy-disk.ts";
import { DATA_DIR, Machine, UNREACHABLE } from "../support/machine.ts";
import { testServer } from "../support/server.ts";

export interface FixtureOptions {
  engine?: Engine;
  /** Applied to both the server and the agent. */
  settings?: SettingsInput;
  license?: object;
  /** Leaves activation to the test. */
  offline?: boolean;
}

export type SecretsFixture = Awaited<ReturnType<typeof startFixture>>;

export async function startFixture({ engine, settings, license: terms, offline }: FixtureOptions = {}) {
  const clock = new FakeClock();
  // The server has the true time. It advances with the machine's clock, but is never set or rebooted.
  let offset = clock.now() - clock.uptime();
  const serverClock = new FakeClock();
  serverClock.now = () => offset + clock.uptime();
  serverClock.uptime = serverClock.awake = () => serverClock.now() - 1e12;
  const server = await testServer({ engine, settings, clock: serverClock });
  const license = await server.admin("POST", "/licenses", {
    customer: "Acme",
    packages: ["pro", "export"],
    heartbeat_interval_seconds: 6 * 3600,
    ...terms,
  });
  const transport = offline ? UNREACHABLE : server.transport;
  const machine = new Machine({
    vendor: server.vendor,
    transport,
    clock,
    settings,
    checkpointInterval: 6 * 3_600_000,
  });
  clock.waitForIdle = () => machine.idle();
  onTestFinished(() => machine.stop());
  await machine.start(offline ? undefined : { key: license.license_key });
  const path = `/machines/${machine.status().machine_id}`;
  const list = () => machine.ask<SecretView[]>("secret.list");

  return {
    clock,
    server,
    license,
    machine,
    path,
    list,
    trueTime: serverClock.now,
    /** Returns each secret's version and state, such as "1:grace 2:active". */
    states: async () => (await list()).map(({ version, state }) => `${version}:${state}`).join(" "),
    alerts: () => machine.status().alerts.map(({ name }) => name),
    mint: (input: object = {}) => server.admin("POST", `${path}/tokens`, { package: "pro", ...input }),
    reasonFor: ({ token }: { token: string }, name?: string) =>
      machine.agent.secrets.validate({ token, package: name }).reason,
    sync: () => machine.ask("sync").catch(() => undefined),
    network(kind: "up" | "down" | "loses replies") {
      const losing: Transport = (request) => server.transport(request).then(() => UNREACHABLE(request));
      machine.transport = { up: server.transport, down: UNREACHABLE, "loses replies": losing }[kind];
    },
    /** Leaves the machine switched off, with the time moved on. */
    cutPower(offFor = 0, survivalRate: SurvivalRate = LOSE_ALL) {
      const then = serverClock.now() + offFor;
      machine.cutPower(survivalRate);
      clock.reboot(offFor);
      offset = then - clock.uptime();
    },
    async audit(event?: string) {
      await machine.ask("audit.flush");
      return listAudit(machine.disk, DATA_DIR, { event });
    },
    keystore: () =>
      openNamespace(
        {
          dataDir: DATA_DIR,
          appName: server.vendor.file.app_name ?? "",
          hostId: machine.parts.id,
          settings: resolveSettings().keystore,
          disk: machine.disk,
          log: silentLog,
        },
        "agent",
      ),
  };
}
