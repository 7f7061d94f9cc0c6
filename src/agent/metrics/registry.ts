/** The agent's Prometheus metrics. Each value is computed when it is scraped, so there is no work between scrapes. */
import { Counter, Gauge, Registry } from "prom-client";
import { TOKEN_REFUSALS } from "../../protocol/token.ts";
import type { Mode } from "../../protocol/verdict.ts";
import type { Licensing } from "../core/licensing.ts";
import { transitionKey } from "../secrets/event-log.ts";
import type { Secrets } from "../secrets/index.ts";
import { isLive, type SecretState, STATE_LABELS } from "../secrets/keyring.ts";

export interface MetricSources {
  licensing: Licensing;
  secrets: Secrets;
}

type Sample = [labels: Record<string, string>, value: number];

const MODES: Mode[] = ["OK", "OFFLINE_GRACE", "EXPIRED", "NEVER_OK"];

const TRANSITIONS: [from: SecretState, to: SecretState][] = [
  ["absent", "active"],
  ["absent", "grace"],
  ["absent", "invalidated"],
  ["active", "grace"],
  ["active", "invalidated"],
  ["active", "absent"],
  ["grace", "invalidated"],
  ["grace", "absent"],
];

/** A value that does not apply has no sample. */
const only = (value: number | boolean | undefined): Sample[] =>
  value === undefined ? [] : [[{}, Number(value)]];
const seconds = (time: number | undefined): Sample[] => only(time === undefined ? undefined : time / 1000);

function byReason(counts: ReadonlyMap<string, number>, known: string[]): Sample[] {
  return [...new Set([...known, ...counts.keys()])].map((reason) => [{ reason }, counts.get(reason) ?? 0]);
}

export function createRegistry({ licensing, secrets }: MetricSources): Registry {
  const registry = new Registry();
  const { manager, counters } = secrets;
  const add = (name: string, help: string, labelNames: string[], read: () => Sample[]): void => {
    const options = { name: `license_agent_${name}`, help, labelNames, registers: [registry] };
    const metric = name.endsWith("_total")
      ? new Counter({ ...options, collect: () => refill() })
      : new Gauge({ ...options, collect: () => refill() });
    const refill = (): void => {
      metric.reset();
      metric.remove({});
      for (const [labels, value] of read()) metric.inc(labels, value);
    };
  };

  add("secret_state", "Secrets in each state. ABSENT is 1 when none is live.", ["state"], () => {
    const { keyring } = manager.secretStore;
    const count = (state: string): number => keyring.filter((secret) => secret.state === state).length;
    return Object.entries(STATE_LABELS).map(([state, label]) => [
      { state: label },
      state === "absent" ? Number(!keyring.some(isLive)) : count(state),
    ]);
  });
  add("transitions_total", "Changes of a secret's state.", ["from", "to"], () =>
    TRANSITIONS.map(([from, to]) => [
      { from: STATE_LABELS[from], to: STATE_LABELS[to] },
      manager.eventLog.transitions.get(transitionKey(from, to)) ?? 0,
    ]),
  );
  add("secret_expected", "1 when this machine should have a secret.", [], () =>
    only(manager.health().isExpected),
  );
  add("secret_degraded", "1 when only secrets in grace are left.", [], () =>
    only(manager.health().isDegraded),
  );
  add("secret_remaining_seconds", "Time until the active secret expires.", [], () =>
    seconds(manager.health().expiresIn),
  );
  add("rotation_on_schedule", "1 when the next secret can be expected in time.", [], () =>
    only(manager.health().isOnSchedule),
  );
  add("rotation_failures", "Rotations that have failed in a row.", [], () => only(manager.rotation.failures));
  add("rotations_total", "Rotations, by outcome.", ["outcome"], () =>
    Object.entries(manager.rotation.totals).map(([outcome, count]) => [{ outcome }, count]),
  );
  add("validations_total", "Token validations, by the reason given.", ["reason"], () =>
    byReason(counters.validations, ["valid", ...Object.keys(TOKEN_REFUSALS)]),
  );
  add("checks_total", "Licence checks, by the reason given.", ["reason"], () =>
    byReason(counters.checks, ["valid"]),
  );
  add("licensed", "1 when the licence holds for some package.", [], () =>
    only(licensing.licenseVerdict().licensed),
  );
  add("mode", "1 for the agent's present mode.", ["mode"], () =>
    MODES.map((mode) => [{ mode }, Number(licensing.licenseVerdict().mode === mode)]),
  );
  add("offline_remaining_seconds", "Time that the machine may still run offline.", [], () =>
    seconds(licensing.offlineTimeLeft()),
  );
  add("alert", "1 for each alert that the agent has raised.", ["name", "severity"], () =>
    licensing.alerts().map(({ name, severity }) => [{ name, severity }, 1]),
  );
  return registry;
}
