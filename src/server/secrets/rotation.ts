/**
 * Decides when a machine's secret rotates. These are pure functions of its issued secrets, its report and the
 * time.
 */
import type { Settings } from "../../platform/settings/index.ts";
import {
  MAX_SECRET_RECORDS,
  type RotationSource,
  rotationLead,
  type SecretsReport,
  type SecretTerms,
} from "../../protocol/secrets.ts";

type Policy = Pick<Settings["secrets"], "rotate_every" | "grace">;

export interface IssuedSecret extends SecretTerms {
  /** The key in base64. It is removed when the secret is invalidated. */
  key?: string | undefined;
  rotate_at: number;
  /** Whether the machine has ever reported that it holds this secret. */
  acknowledged: boolean;
  /** Whether the machine held this secret at its last report. */
  held: boolean;
  /** Whether the secret was delivered in an air-gap answer file. */
  by_file: boolean;
  /** When the last token minted under this secret expires, or 0 if none was minted. */
  promised_until: number;
  ended_by?: "server" | "machine" | undefined;
}

/** What the server knows of one machine's secrets. */
export interface IssuedSecrets {
  v: 1;
  max_grace: number;
  /**
   * The running server's setting. It is stored because a command that mints in its own process may have other
   * settings.
   */
  rotate_every: number;
  /**
   * Whether an administrator asked for a rotation. It happens at the machine's next heartbeat, because only
   * the machine knows its highest version.
   */
  rotation_requested: boolean;
  /** Oldest first. */
  secrets: readonly IssuedSecret[];
}

export const NO_SECRETS: IssuedSecrets = {
  v: 1,
  max_grace: 1,
  rotate_every: 0,
  rotation_requested: false,
  secrets: [],
};

export interface RotationInput {
  report: SecretsReport;
  now: number;
  policy: Policy;
  /** For an air-gap answer, the end of its lease. The machine may get no other answer before then. */
  fileLeaseEnd?: number | undefined;
  /** A random key in base64, which is used only if a new secret is due. */
  nextKey: string;
}

export interface Reconciled {
  issuedSecrets: IssuedSecrets;
  rotateAt: number;
  deliver: IssuedSecret[];
  invalidated: number[];
}

export const isLive = (secret: IssuedSecret, now: number): boolean =>
  !secret.ended_by && now < secret.grace_until;

export function markEnded(secret: IssuedSecret, by: "server" | "machine"): IssuedSecret {
  return secret.ended_by ? secret : { ...secret, ended_by: by, key: undefined };
}

/** Applies a machine's report, issues a new secret if one is due, and returns what to store and to send. */
export function reconcile(issuedSecrets: IssuedSecrets, input: RotationInput): Reconciled {
  const { report, now } = input;
  const known = issuedSecrets.secrets.map((secret) => {
    const held = report.held.includes(secret.version);
    const seen = { ...secret, held, acknowledged: secret.acknowledged || held };
    return report.ended.includes(secret.version) ? markEnded(seen, "machine") : seen;
  });
  const { earlier, newest } = selectNewest(known, issuedSecrets.rotation_requested, input);
  const secrets = [
    ...earlier.filter(({ grace_until }) => now < grace_until).slice(1 - MAX_SECRET_RECORDS),
    newest,
  ];
  const deliver = secrets
    .filter((secret) => isLive(secret, now))
    .slice(-(report.max_grace + 1))
    .filter(({ held }) => !held);
  // A secret sent by file counts as held at once. Waiting for the next exchange of files to confirm it would
  // leave the machine without tokens for months.
  const markHeldIfSentByFile = (secret: IssuedSecret): IssuedSecret =>
    input.fileLeaseEnd !== undefined && deliver.includes(secret) ? { ...secret, held: true } : secret;
  const hasRotated = newest.version !== known.at(-1)?.version;
  return {
    issuedSecrets: {
      v: 1,
      max_grace: report.max_grace,
      rotate_every: input.policy.rotate_every,
      rotation_requested: issuedSecrets.rotation_requested && !hasRotated,
      secrets: secrets.map(markHeldIfSentByFile),
    },
    rotateAt: newest.rotate_at,
    deliver,
    invalidated: secrets.filter(({ ended_by, held }) => ended_by && held).map(({ version }) => version),
  };
}

/** Returns the secret that the machine should have as its active one, and the secrets before it. */
function selectNewest(
  known: IssuedSecret[],
  isRequested: boolean,
  input: RotationInput,
): { earlier: IssuedSecret[]; newest: IssuedSecret } {
  const { report, now, fileLeaseEnd = 0 } = input;
  const latest = known.at(-1);
  const earlier = known.slice(0, -1);
  if (latest && latest.version > report.highest && !latest.acknowledged && !latest.ended_by) {
    // The reply that carried this secret was lost, so it is sent again. It gets new dates if the old ones have
    // passed.
    const isStale = now >= latest.rotate_at || fileLeaseEnd > latest.valid_until;
    return { earlier, newest: isStale ? { ...latest, ...schedule(earlier, now, true, input) } : latest };
  }
  const source = latest ? dueRotationSource(latest, isRequested, input) : firstSource(report);
  if (latest && !source) return { earlier, newest: latest };
  // Each rotation starts early. Counting from the end of the previous secret keeps the period exact.
  const start = latest && source === "AUTOMATIC" ? Math.max(now, latest.valid_until) : now;
  const newest: IssuedSecret = {
    version: Math.max(latest?.version ?? 0, report.highest) + 1,
    rotation_source: source ?? "AUTOMATIC",
    key: input.nextKey,
    acknowledged: false,
    held: false,
    promised_until: 0,
    ...schedule(known, start, source !== "MANUAL", input),
  };
  return { earlier: known, newest };
}

const firstSource = ({ highest }: SecretsReport): RotationSource => (highest > 0 ? "RECOVERY" : "AUTOMATIC");

/** Returns why a new secret is due, or undefined if none is. */
function dueRotationSource(
  latest: IssuedSecret,
  isRequested: boolean,
  input: RotationInput,
): RotationSource | undefined {
  const { report, now, fileLeaseEnd = 0 } = input;
  if (isRequested || report.rotate) return "MANUAL";
  if (!isLive(latest, now) || latest.version < report.highest) return "RECOVERY";
  if (fileLeaseEnd > latest.valid_until) return "MANUAL";
  return now >= latest.rotate_at || (latest.held && report.active !== latest.version)
    ? "AUTOMATIC"
    : undefined;
}

type Schedule = Pick<IssuedSecret, "valid_from" | "valid_until" | "grace_until" | "rotate_at" | "by_file">;

/**
 * Computes a new secret's dates. When that secret is replaced in turn, the machine drops its oldest secret in
 * grace. With `protectsTokens`, the replacement waits until the tokens under that oldest secret have expired.
 */
function schedule(
  earlier: IssuedSecret[],
  start: number,
  protectsTokens: boolean,
  input: RotationInput,
): Schedule {
  const { report, now, policy, fileLeaseEnd } = input;
  const lead = rotationLead(policy.rotate_every);
  const displaced = earlier.filter((secret) => isLive(secret, now)).at(-report.max_grace);
  const tokensEnd = protectsTokens && displaced ? displaced.promised_until + lead : 0;
  const valid_until = Math.max(start + policy.rotate_every, tokensEnd, fileLeaseEnd ?? 0);
  return {
    valid_from: now,
    valid_until,
    grace_until: valid_until + policy.grace,
    rotate_at: valid_until - lead,
    by_file: fileLeaseEnd !== undefined,
  };
}

/** Returns the secret to mint under, and the time until which scheduled rotation keeps it on the machine. */
export function secretForMinting(
  { secrets, max_grace, rotate_every }: IssuedSecrets,
  now: number,
): { secret: IssuedSecret; until: number } | undefined {
  const secret = secrets.findLast((candidate) => candidate.held && isLive(candidate, now));
  if (!secret) return undefined;
  // A secret that the server invalidated still counts towards `max_grace` until the machine is told.
  const newer = secrets.filter(
    ({ version, ended_by, held }) => version > secret.version && (held || !ended_by),
  );
  const evictedAt = newer[max_grace - 1]?.rotate_at ?? Number.POSITIVE_INFINITY;
  const longest = Math.max(now + max_grace * rotate_every, secret.by_file ? secret.valid_until : 0);
  const until = Math.min(secret.grace_until, evictedAt, longest);
  return until > now ? { secret, until } : undefined;
}

/** Records that a token under this version is valid until `until`, so that rotation keeps its secret. */
export function withTokenExpiry(issued: IssuedSecrets, version: number, until: number): IssuedSecrets {
  const secrets = issued.secrets.map((secret) =>
    secret.version === version
      ? { ...secret, promised_until: Math.max(secret.promised_until, until) }
      : secret,
  );
  return { ...issued, secrets };
}
