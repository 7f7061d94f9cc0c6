/** Records what happens to the secrets, for the audit log, the metrics and the alerts. */
import type { Clock } from "../../platform/clock.ts";
import { HOUR } from "../../platform/duration.ts";
import type { Alert } from "../../protocol/drm.ts";
import type { AuditLog } from "../audit/log.ts";
import { type Secret, type SecretState, STATE_LABELS, type Transition } from "./keyring.ts";

/** An incident is brief, so its alert stays raised for this long to let users and heartbeats see it. */
const INCIDENT_SHOWN = HOUR;

const INCIDENTS = {
  secret_corrupted: "critical",
  secret_desynchronised: "warning",
  secret_version_rejected: "warning",
} as const;

export const transitionKey = (from: SecretState, to: SecretState): string => `${from}>${to}`;

function eventOf({ state, invalidation_reason: reason }: Secret): string {
  if (state === "active") return "secret_activated";
  if (state === "grace") return "secret_grace_started";
  if (state === "absent") return "secret_corrupted";
  const isRoutine = reason === "grace_expired" || reason === "max_grace_exceeded";
  return isRoutine ? "secret_grace_expired" : "secret_invalidated";
}

export class SecretEventLog {
  /** Counts since the agent started, keyed by `transitionKey`. */
  readonly transitions = new Map<string, number>();
  readonly #audit: AuditLog;
  readonly #clock: Clock;
  readonly #incidents = new Map<string, { alert: Alert; until: number }>();

  constructor(audit: AuditLog, clock: Clock) {
    this.#audit = audit;
    this.#clock = clock;
  }

  record(event: string, fields?: object): void {
    this.#audit.record(event, fields);
  }

  transition({ from, secret }: Transition): void {
    const key = transitionKey(from, secret.state);
    this.transitions.set(key, (this.transitions.get(key) ?? 0) + 1);
    const terms = {
      secret_version: secret.version,
      valid_from: new Date(secret.valid_from).toISOString(),
      valid_until: new Date(secret.valid_until).toISOString(),
      rotation_source: secret.rotation_source,
    };
    if (from === "absent" && secret.key) this.record("secret_created", terms);
    this.record(eventOf(secret), {
      ...terms,
      previous_state: STATE_LABELS[from],
      new_state: STATE_LABELS[secret.state],
      invalidation_reason: secret.invalidation_reason,
    });
  }

  incident(name: keyof typeof INCIDENTS, message: string, version?: number): void {
    const alert = { severity: INCIDENTS[name], name, message };
    this.#incidents.set(name, { alert, until: this.#clock.uptime() + INCIDENT_SHOWN });
    this.record(name, { secret_version: version, message });
  }

  /**
   * While `isUnresolved` is true, the corruption alert stays raised, because the lost secrets have not been
   * fetched again.
   */
  alerts(isUnresolved: boolean): Alert[] {
    const now = this.#clock.uptime();
    return [...this.#incidents.values()]
      .filter(({ alert, until }) => now < until || (isUnresolved && alert.name === "secret_corrupted"))
      .map(({ alert }) => alert);
  }
}
