/** The secret state machine: a pure function of a machine's secrets, an event and proven time. */
import { MAX_SECRET_RECORDS, type SecretTerms } from "../../protocol/secrets.ts";

/** A secret is `absent` when its metadata is known and its key was lost. */
export type SecretState = "absent" | "active" | "grace" | "invalidated";

/** The names that audit records and metric labels use. */
export const STATE_LABELS = {
  absent: "ABSENT",
  active: "ACTIF",
  grace: "GRACE",
  invalidated: "INVALIDÉ",
} as const;

export type InvalidationReason =
  "grace_expired" | "max_grace_exceeded" | "administrator" | "server" | "reset";

export interface Secret extends SecretTerms {
  state: SecretState;
  created_at: number;
  last_used_at?: number | undefined;
  invalidated_at?: number | undefined;
  invalidation_reason?: InvalidationReason | undefined;
  /** In base64. Undefined once it is lost or erased. */
  key?: string | undefined;
}

/** Oldest first. Versions below the first were forgotten to make room, and count as invalidated. */
export type Keyring = readonly Secret[];

export type KeyringEvent =
  | { type: "time" }
  | { type: "receive"; terms: SecretTerms; key: string }
  | { type: "invalidate"; version: number; reason: "administrator" | "server" }
  | { type: "erase"; versions: readonly number[] }
  | { type: "lose" }
  | { type: "reset" };

export interface Transition {
  from: SecretState;
  /** The secret after the transition. */
  secret: Secret;
}

export interface Step {
  keyring: Keyring;
  transitions: Transition[];
}

export const isLive = ({ state }: Secret): boolean => state === "active" || state === "grace";
export const activeIn = (keyring: Keyring): Secret | undefined =>
  keyring.findLast(({ state }) => state === "active");
export const highestIn = (keyring: Keyring): number => keyring.at(-1)?.version ?? 0;
export const secretIn = (keyring: Keyring, version: number): Secret | undefined =>
  keyring.findLast((secret) => secret.version === version);

export function isForgotten(keyring: Keyring, version: number): boolean {
  return keyring.length >= MAX_SECRET_RECORDS && version > 0 && version < (keyring[0]?.version ?? 0);
}

/** Returns the next time at which a secret changes state without any event. */
export function nextDeadline(keyring: Keyring): number {
  const open = keyring.filter(({ state }) => state !== "invalidated");
  return Math.min(
    ...open.map((secret) => (secret.state === "active" ? secret.valid_until : secret.grace_until)),
  );
}

/** Returns the same keyring when nothing changed. */
export function step(keyring: Keyring, event: KeyringEvent, now: number, maxGrace: number): Step {
  const draft = new Draft(keyring, now);
  apply(draft, event);
  applyTimeAndLimits(draft, maxGrace);
  return { keyring: draft.keyring, transitions: draft.transitions };
}

function apply(draft: Draft, event: KeyringEvent): void {
  if (event.type === "receive") {
    receive(draft, event.terms, event.key);
    return;
  }
  for (const secret of draft.keyring) {
    if (event.type === "invalidate" && secret.version === event.version) draft.end(secret, event.reason);
    if (event.type === "lose" && isLive(secret)) draft.put({ ...secret, state: "absent", key: undefined });
    if (event.type === "erase" && event.versions.includes(secret.version)) draft.erase(secret);
    if (event.type === "reset") draft.erase(draft.end(secret, "reset"));
  }
}

function receive(draft: Draft, terms: SecretTerms, key: string): void {
  const { keyring, now } = draft;
  const known = secretIn(keyring, terms.version);
  if ((known && known.state !== "absent") || isForgotten(keyring, terms.version)) return;
  const isNewest = terms.version >= highestIn(keyring);
  const active = activeIn(keyring);
  if (isNewest && active) draft.put({ ...active, state: "grace" });
  const state = isNewest && now < terms.valid_until ? "active" : "grace";
  draft.put({
    ...terms,
    created_at: known?.created_at ?? now,
    last_used_at: known?.last_used_at,
    state,
    key,
  });
}

function applyTimeAndLimits(draft: Draft, maxGrace: number): void {
  const { now } = draft;
  const active = activeIn(draft.keyring);
  if (active && now >= active.valid_until && active.grace_until > active.valid_until) {
    draft.put({ ...active, state: "grace" });
  }
  for (const secret of draft.keyring) if (now >= secret.grace_until) draft.end(secret, "grace_expired");
  // A lost secret still counts towards `maxGrace`, because the server may send it again.
  const waiting = draft.keyring.filter(
    ({ state, version, valid_until }) =>
      state === "grace" || (state === "absent" && (version < highestIn(draft.keyring) || now >= valid_until)),
  );
  for (const secret of waiting.slice(0, -maxGrace)) draft.end(secret, "max_grace_exceeded");
  while (draft.keyring.length > MAX_SECRET_RECORDS) draft.forgetOldest();
}

/** A mutable keyring that collects the transitions of one step. */
class Draft {
  keyring: Keyring;
  readonly now: number;
  readonly transitions: Transition[] = [];

  constructor(keyring: Keyring, now: number) {
    this.keyring = keyring;
    this.now = now;
  }

  put(secret: Secret): Secret {
    const from = secretIn(this.keyring, secret.version)?.state ?? "absent";
    if (from !== secret.state) this.transitions.push({ from, secret });
    const others = this.keyring.filter(({ version }) => version !== secret.version);
    this.keyring = [...others, secret].sort((a, b) => a.version - b.version);
    return secret;
  }

  end(secret: Secret, reason: InvalidationReason): Secret {
    if (secret.state === "invalidated") return secret;
    return this.put({
      ...secret,
      state: "invalidated",
      invalidated_at: this.now,
      invalidation_reason: reason,
    });
  }

  erase(secret: Secret): void {
    if (secret.state === "invalidated" && secret.key) this.put({ ...secret, key: undefined });
  }

  forgetOldest(): void {
    const oldest = this.keyring.find(({ state }) => state === "invalidated") ?? this.keyring[0];
    this.keyring = this.keyring.filter((secret) => secret !== oldest);
  }
}
