/** Validates tokens from memory alone. */
import {
  namesAnotherMachine,
  openToken,
  parseToken,
  refusal,
  type SealedToken,
  type TokenRefusal,
  type Validation,
} from "../../protocol/token.ts";
import type { Reason } from "../../protocol/verdict.ts";
import type { Licensing } from "../licensing.ts";
import { isForgotten, type Keyring, secretIn } from "./keyring.ts";
import type { Vault } from "./vault.ts";

/** A token carries its own promise, which being out of touch does not break. The vendor's word does. */
export function isLicenseOver({ licensed, reason }: { licensed: boolean; reason: Reason }): boolean {
  return (
    !licensed && reason !== "offline_too_long" && reason !== "connecting" && !reason.startsWith("state_")
  );
}

function whyNoKey(keyring: Keyring, token: SealedToken, machineId: string): TokenRefusal {
  if (namesAnotherMachine(token, machineId)) return "wrong_machine";
  const state = secretIn(keyring, token.version)?.state;
  if (state === "invalidated" || isForgotten(keyring, token.version)) return "secret_invalidated";
  return state === "absent" || keyring.length === 0 ? "secret_absent" : "unknown_version";
}

export function validate(vault: Vault, licensing: Licensing, text: unknown, forPackage: unknown): Validation {
  const token = typeof text === "string" ? parseToken(text) : undefined;
  if (!token) return refusal("malformed");
  const { version } = token;
  const machineId = licensing.machineId();
  if (!vault.isOpen || machineId === undefined) return refusal("keystore_locked", version);
  const key = vault.keyOf(version);
  if (!key) return refusal(whyNoKey(vault.keyring, token, machineId), version);
  const now = licensing.now();
  const result = openToken(token, key, { machineId, trust: licensing.trust(), now });
  if (!result.valid) return result;
  // Proven time, which alone may invalidate the secret, lags behind on a machine that was switched off.
  if (now >= (secretIn(vault.keyring, version)?.grace_until ?? 0)) return refusal("expired", version);
  if ((forPackage ?? result.package) !== result.package) return refusal("wrong_package", version);
  if (isLicenseOver(licensing.verdict(result.package))) return refusal("not_licensed", version);
  vault.noteUse(version, now);
  return result;
}
