import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { serveMetrics } from "../../src/agent/metrics/serve.ts";
import { DAY } from "../../src/platform/duration.ts";
import { Child } from "../support/child.ts";
import { hasPrograms } from "../support/requirements.ts";
import { type SecretsFixture, startFixture } from "./fixture.ts";

const MONITORING = join(import.meta.dirname, "../../monitoring");
const rules = readFileSync(join(MONITORING, "alerts.yml"), "utf8");

async function serve({ machine }: SecretsFixture, port = 0) {
  const { core, secrets } = machine.agent;
  const server = await serveMetrics({ host: "127.0.0.1", port }, { licensing: core.licensing, secrets });
  onTestFinished(() => server.close());
  const get = (path: string) => fetch(`http://127.0.0.1:${server.port}${path}`);
  return { port: server.port, get, scrape: async () => (await get("/metrics")).text() };
}

test("the metrics follow the secrets through rotation and an outage", async () => {
  const fixture = await startFixture();
  const { scrape } = await serve(fixture);
  await fixture.clock.advance(4 * DAY);
  fixture.reasonFor({ token: "garbage" });
  await scrape();
  expect((await scrape()).split("\n")).toEqual(
    expect.arrayContaining([
      'license_agent_secret_state{state="ABSENT"} 0',
      'license_agent_secret_state{state="ACTIF"} 1',
      'license_agent_secret_state{state="GRACE"} 3',
      'license_agent_secret_state{state="INVALIDÉ"} 1',
      'license_agent_transitions_total{from="ACTIF",to="GRACE"} 4',
      'license_agent_validations_total{reason="malformed"} 1',
      'license_agent_mode{mode="OK"} 1',
      "license_agent_secret_remaining_seconds 86400",
    ]),
  );
  fixture.network("down");
  await fixture.clock.advance(2 * DAY);
  const degraded = await scrape();
  expect(degraded).toContain("license_agent_secret_degraded 1\n");
  expect(degraded).toContain('license_agent_alert{name="rotation_failing",severity="warning"} 1\n');
  expect(degraded).not.toMatch(/^license_agent_secret_remaining_seconds/m);
});

test("a machine with no licence expects no secret, and has no offline time to run out of", async () => {
  const metrics = await (await serve(await startFixture({ offline: true }))).scrape();
  expect(metrics).toContain("license_agent_secret_expected 0\n");
  expect(metrics).not.toMatch(/^license_agent_offline_remaining_seconds/m);
});

test("only /metrics is served, and a port that is taken is a clear error", async () => {
  const fixture = await startFixture();
  const { get, port } = await serve(fixture);
  expect((await get("/")).status).toBe(404);
  await expect(serve(fixture, port)).rejects.toMatchObject({ code: "METRICS_UNAVAILABLE" });
});

describe.skipIf(!hasPrograms("promtool"))("promtool", () => {
  test("accepts the metrics, among which is every one that a rule reads", async () => {
    const input = await (await serve(await startFixture())).scrape();
    const run = await new Child("promtool", ["check", "metrics"], { input }).finished;
    expect([run.status, run.stderr]).toEqual([0, ""]);
    for (const [name] of rules.matchAll(/license_agent_\w+/g)) expect(input).toContain(`# TYPE ${name} `);
  });

  test("passes the unit tests of the rules, which cover each alert", async () => {
    const run = await new Child("promtool", ["test", "rules", "alerts.test.yml"], { cwd: MONITORING })
      .finished;
    expect(run.status, run.stderr).toBe(0);
    const tests = readFileSync(join(MONITORING, "alerts.test.yml"), "utf8");
    for (const [, name] of rules.matchAll(/alert: (\w+)/g)) expect(tests).toContain(`alertname: ${name}\n`);
  });
});
