/** The alerts about secrets. monitoring/alerts.yml derives the same alerts from the metrics. */
import { formatDuration, HOUR, MINUTE } from "../../platform/duration.ts";
import type { Alert } from "../../protocol/drm.ts";

export interface SecretsHealth {
  /**
   * False when the machine cannot get a secret: before activation, after the licence ends, or if it is
   * hardware-bound.
   */
  isExpected: boolean;
  /** Milliseconds without a live secret. Undefined while there is one. */
  absentFor: number | undefined;
  /** Milliseconds that the active secret has left. Undefined while there is none. */
  expiresIn: number | undefined;
  isDegraded: boolean;
  inGrace: number;
  /**
   * Whether the next secret can be expected in time: the machine sends heartbeats, and the last rotation did not
   * fail.
   */
  isOnSchedule: boolean;
  /** The number of consecutive failed rotations. */
  failures: number;
}

export function secretAlerts(health: SecretsHealth): Alert[] {
  const { absentFor = 0, expiresIn, failures, inGrace } = health;
  const alerts: Alert[] = [];
  const raise = (severity: Alert["severity"], name: string, message: string): void => {
    alerts.push({ severity, name, message });
  };
  if (!health.isExpected) return alerts;
  const isExpiring = expiresIn !== undefined && expiresIn < HOUR;
  if (absentFor > 5 * MINUTE) {
    raise("critical", "secret_absent", `No secret for ${formatDuration(absentFor)}: every token is refused.`);
  }
  if (failures > 1 && (isExpiring || health.isDegraded)) {
    raise("critical", "rotation_failing_near_expiry", "Rotation is failing, and the secret is at its end.");
  }
  if (isExpiring && !health.isOnSchedule) {
    raise("warning", "secret_expiring", `The active secret expires in ${formatDuration(expiresIn)}.`);
  }
  if (failures > 3) raise("warning", "rotation_failing", `${failures} rotations in a row have failed.`);
  if (inGrace > 3) raise("info", "many_secrets_in_grace", `${inGrace} secrets are in grace.`);
  return alerts;
}
