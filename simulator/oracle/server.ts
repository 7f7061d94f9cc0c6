/**
 * A model of what the server should know, and so of how it should answer. Like the oracle, it imports no
 * product code.
 */
import type { Decision } from "./machine.ts";

export interface LicenseRecord extends Omit<Decision, "run"> {
  status: "active" | "suspended" | "revoked";
  changedAt: number;
  releasedAt: number | undefined;
  seatIsTaken: boolean;
}

/** By licence key. Each licence has one seat, and one machine that wants it. */
export type ServerModel = Map<string, LicenseRecord>;

/** The fields of a request that can be observed on the network. */
export interface ObservedRequest {
  key: string;
  /** True for an activation by a person, and false for a heartbeat or an automatic recovery. */
  manual: boolean;
  lease: { issuedAt: number; changedAt: number } | undefined;
}

export function parseRequest(url: string, body: string): ObservedRequest {
  const { license_key, recovering, lease } = JSON.parse(body);
  const shown = lease && JSON.parse(Buffer.from(lease.payload, "base64url").toString());
  return {
    key: license_key,
    manual: url.includes("/activate/") && !recovering,
    lease: shown && { issuedAt: shown.issued_at * 1000, changedAt: Date.parse(shown.updated_at) },
  };
}

/**
 * The decision that the server should make. Undefined if the server was restored from a backup and knows less
 * than the machine.
 */
export function expectedDecision(
  model: ServerModel,
  { key, manual, lease }: ObservedRequest,
  spent: number,
  now: number,
): Decision | undefined {
  const entry = model.get(key);
  if (!entry || (lease && lease.changedAt > entry.changedAt)) return undefined;
  const inForce = entry.status === "active" && now < entry.expiresAt;
  const mayReturn = manual || (lease?.issuedAt ?? 0) > (entry.releasedAt ?? 0);
  const run = inForce && (entry.releasedAt === undefined || mayReturn);
  if (run)
    Object.assign(entry, { releasedAt: undefined, seatIsTaken: true, spent: Math.max(entry.spent, spent) });
  return { ...entry, run };
}
