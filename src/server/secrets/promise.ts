/** How long a token may last. `schedule` in issued.ts keeps what is promised here. */
import { type IssuedSecret, type IssuedSecrets, isLive } from "./rotation.ts";

/** The secret to mint under, and until when scheduled rotation is sure to keep it on the machine. */
export function mintable(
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

export function withPromise(issued: IssuedSecrets, version: number, until: number): IssuedSecrets {
  const secrets = issued.secrets.map((secret) =>
    secret.version === version
      ? { ...secret, promised_until: Math.max(secret.promised_until, until) }
      : secret,
  );
  return { ...issued, secrets };
}
