/** The server's side of rotation: pure functions of one machine's issued secrets, its report and the time. */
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
  /** In base64. Undefined once the secret has ended. */
  key?: string | undefined;
  rotate_at: number;
  /** The machine has had it. */
  acknowledged: boolean;
  /** The machine had it at its last report. */
  held: boolean;
  by_file: boolean;
  /** When the last of its tokens expires. */
  promised_until: number;
  ended_by?: "server" | "machine" | undefined;
}

/** What the server knows of one machine's secrets. */
export interface IssuedSecrets {
  v: 1;
  max_grace: number;
  /** As the running server has it. A command that mints in its own process may see other settings. */
  rotate_every: number;
  /** By an administrator. It is done when the machine next calls, since only the machine knows its highest version. */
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
  /** For an answer that travels as a file: the end of its lease, until which no other may come. */
  fileLeaseEnd?: number | undefined;
  /** In base64, in case a secret is due. */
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
  // Waiting for a second exchange of files would leave such a machine without tokens for months.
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

function selectNewest(
  known: IssuedSecret[],
  isRequested: boolean,
  input: RotationInput,
): { earlier: IssuedSecret[]; newest: IssuedSecret } {
  const { report, now, fileLeaseEnd = 0 } = input;
  const latest = known.at(-1);
  const earlier = known.slice(0, -1);
  if (latest && latest.version > report.highest && !latest.acknowledged && !latest.ended_by) {
    // The reply was lost, so the same secret goes again. If its time has gone by since, it gets new dates.
    const isStale = now >= latest.rotate_at || fileLeaseEnd > latest.valid_until;
    return { earlier, newest: isStale ? { ...latest, ...schedule(earlier, now, true, input) } : latest };
  }
  const source = latest ? dueRotationSource(latest, isRequested, input) : firstSource(report);
  if (latest && !source) return { earlier, newest: latest };
  // Counting from the end of the last secret keeps the period exact, though each rotation starts early.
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

/** When this secret stops being active, the oldest one in grace has to go. Not before its tokens do. */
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

/** The secret to mint under, and until when scheduled rotation is sure to keep it on the machine. */
export function secretForMinting(
  { secrets, max_grace, rotate_every }: IssuedSecrets,
  now: number,
): { secret: IssuedSecret; until: number } | undefined {
  const secret = secrets.findLast((candidate) => candidate.held && isLive(candidate, now));
  if (!secret) return undefined;
  // One that was invalidated here takes up a place on the machine until the machine hears of it.
  const newer = secrets.filter(
    ({ version, ended_by, held }) => version > secret.version && (held || !ended_by),
  );
  const evictedAt = newer[max_grace - 1]?.rotate_at ?? Number.POSITIVE_INFINITY;
  const longest = Math.max(now + max_grace * rotate_every, secret.by_file ? secret.valid_until : 0);
  const until = Math.min(secret.grace_until, evictedAt, longest);
  return until > now ? { secret, until } : undefined;
}

export function withTokenExpiry(issued: IssuedSecrets, version: number, until: number): IssuedSecrets {
  const secrets = issued.secrets.map((secret) =>
    secret.version === version
      ? { ...secret, promised_until: Math.max(secret.promised_until, until) }
      : secret,
  );
  return { ...issued, secrets };
}
