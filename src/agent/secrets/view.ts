/** Secrets as `secret list` shows them: metadata, and never a key. */
import type { RotationSource } from "../../protocol/secrets.ts";
import type { InvalidationReason, Secret, SecretState } from "./keyring.ts";

export interface SecretView {
  version: number;
  state: SecretState;
  valid_from: string;
  valid_until: string;
  grace_until: string;
  created_at: string;
  last_used_at: string | null;
  rotation_source: RotationSource;
  invalidation_reason: InvalidationReason | null;
  /** The keystore no longer holds the secret itself. */
  erased: boolean;
}

const iso = (time: number): string => new Date(time).toISOString();

export function viewOf(secret: Secret): SecretView {
  return {
    version: secret.version,
    state: secret.state,
    valid_from: iso(secret.valid_from),
    valid_until: iso(secret.valid_until),
    grace_until: iso(secret.grace_until),
    created_at: iso(secret.created_at),
    last_used_at: secret.last_used_at ? iso(secret.last_used_at) : null,
    rotation_source: secret.rotation_source,
    invalidation_reason: secret.invalidation_reason ?? null,
    erased: !secret.key,
  };
}
