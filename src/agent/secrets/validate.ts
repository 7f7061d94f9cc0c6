/** Validates tokens without any disk or network access. */
import { unseal } from "../../platform/aead.ts";
import { type JsonObject, parseObject } from "../../platform/json.ts";
import type { Trust } from "../../protocol/envelope.ts";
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
import type { Licensing } from "../core/licensing.ts";
import { isForgotten, type Keyring, secretIn } from "./keyring.ts";
import type { SecretStore } from "./store.ts";

const MAX_CACHED_TOKENS = 128;

/**
 * Whether the verdict ends tokens too. A token has its own expiry, and stays valid while the machine merely cannot
 * reach the server. It is refused once the vendor has ended the licence.
 */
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

type Accepted = Extract<Validation, { valid: true }>;

export class Validator {
  readonly #secretStore: SecretStore;
  readonly #licensing: Licensing;
  /**
   * A cache of verified tokens. A program presents the same session token for every action, and verifying its
   * signature is most of the cost. The cache is cleared when the keyring or the vendor keys change.
   */
  readonly #opened = new Map<string, { result: Accepted; until: number }>();
  #openedUnder: [Keyring, Trust] | undefined;

  constructor(secretStore: SecretStore, licensing: Licensing) {
    this.#secretStore = secretStore;
    this.#licensing = licensing;
  }

  validate(text: unknown, forPackage: unknown): Validation {
    if (typeof text !== "string") return refusal("malformed");
    const now = this.#licensing.now();
    const result = this.#fromCache(text, now) ?? this.#open(text, now);
    if (!result.valid) return result;
    const version = result.secret_version;
    if ((forPackage ?? result.package) !== result.package) return refusal("wrong_package", version);
    if (this.#isOver(result.package)) return refusal("not_licensed", version);
    this.#secretStore.noteUse(version, now);
    return result;
  }

  /** Returns the signed envelope inside a valid token, for a client that verifies it independently of the agent. */
  proofOf(text: string): JsonObject | undefined {
    const token = parseToken(text);
    const key = token && this.#secretStore.keyOf(token.version);
    const plaintext = key && unseal(key, token.sealed);
    return plaintext && parseObject(plaintext.toString());
  }

  #isOver(name: string): boolean {
    const verdict = this.#licensing.verdict(name);
    // `connecting` hides the real reason for a refusal. Unless that reason is exhausted offline time, the vendor
    // has ended the licence.
    if (verdict.reason === "connecting") return this.#licensing.offlineTimeLeft() === undefined;
    return isLicenseOver(verdict);
  }

  #fromCache(text: string, now: number): Accepted | undefined {
    const [keyring, trust] = [this.#secretStore.keyring, this.#licensing.trust()];
    if (this.#openedUnder?.[0] !== keyring || this.#openedUnder[1] !== trust) {
      this.#opened.clear();
      this.#openedUnder = [keyring, trust];
    }
    const known = this.#opened.get(text);
    return known && now < known.until ? known.result : undefined;
  }

  #open(text: string, now: number): Validation {
    const token = parseToken(text);
    if (!token) return refusal("malformed");
    const { version } = token;
    const { isOpen, keyring } = this.#secretStore;
    const machineId = this.#licensing.machineId();
    if (!isOpen || machineId === undefined) return refusal("keystore_locked", version);
    const key = this.#secretStore.keyOf(version);
    if (!key) return refusal(whyNoKey(keyring, token, machineId), version);
    const result = openToken(token, key, { machineId, trust: this.#licensing.trust(), now });
    if (!result.valid) return result;
    // Check `grace_until` here too. Only proven time may invalidate the secret, and it lags on a machine that was
    // switched off.
    const until = Math.min(Date.parse(result.expires_at), secretIn(keyring, version)?.grace_until ?? 0);
    if (now >= until) return refusal("expired", version);
    if (this.#opened.size >= MAX_CACHED_TOKENS) this.#opened.clear();
    this.#opened.set(text, { result, until });
    return result;
  }
}
