/** What the agent says of its secrets: to the server, and in its status. */
import type { JsonObject } from "../../platform/json.ts";
import type { SecretsReport } from "../../protocol/secrets.ts";
import type { SecretsHealth } from "./alerts.ts";
import { activeIn, highestIn, isLive, type Keyring } from "./keyring.ts";

const versionsOf = (keyring: Keyring): number[] => keyring.map(({ version }) => version);

export function reportOf(keyring: Keyring, maxGrace: number, rotate: boolean, now: number): SecretsReport {
  return {
    max_grace: maxGrace,
    highest: highestIn(keyring),
    active: activeIn(keyring)?.version,
    held: versionsOf(keyring.filter(isLive)),
    ended: versionsOf(
      keyring.filter(({ state, grace_until }) => state === "invalidated" && now < grace_until),
    ),
    rotate: rotate || undefined,
  };
}

export function statusOf(keyring: Keyring, { isDegraded, failures }: SecretsHealth): JsonObject {
  const active = activeIn(keyring);
  const inGrace = versionsOf(keyring.filter(({ state }) => state === "grace"));
  const fallback = inGrace.length > 0 ? "grace" : "absent";
  return {
    state: active ? "active" : fallback,
    degraded: isDegraded,
    active_version: active?.version ?? null,
    valid_until: active ? new Date(active.valid_until).toISOString() : null,
    grace_versions: inGrace,
    rotation_failures: failures,
  };
}
