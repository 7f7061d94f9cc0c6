/** Which invalidated secrets may be erased, and when. Their metadata stays. */
import { DAY } from "../../platform/duration.ts";
import type { Settings } from "../../platform/settings/index.ts";
import type { Keyring, Secret } from "./keyring.ts";

type Policy = Settings["cleanup"];

export function retained(keyring: Keyring): Secret[] {
  return keyring.filter(({ state, key }) => state === "invalidated" && key);
}

function erasableAt({ invalidated_at = 0 }: Secret, policy: Policy): number {
  return policy.erase_invalidated ? invalidated_at + policy.retention_days * DAY : Number.POSITIVE_INFINITY;
}

export function erasable(keyring: Keyring, policy: Policy, now: number): Secret[] {
  return retained(keyring).filter((secret) => erasableAt(secret, policy) <= now);
}

/** Returns the earliest time at which an automatic cleanup would have something to erase. */
export function nextCleanup(keyring: Keyring, policy: Policy, lastCleanup: number): number {
  if (!policy.enabled) return Number.POSITIVE_INFINITY;
  const first = Math.min(...retained(keyring).map((secret) => erasableAt(secret, policy)));
  return Math.max(first, lastCleanup + policy.interval_seconds * 1000);
}
