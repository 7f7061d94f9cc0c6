import { sha256 } from "../platform/hash.ts";
import { isObject } from "../platform/json.ts";
import { isDate } from "./dates.ts";
import { openEnvelope, type Trust } from "./envelope.ts";
import { absentOr, firstMisfit, isAmount, isText, isTextList } from "./shape.ts";
import { isDatesByPackage, type Terms } from "./terms.ts";

/** The vendor's word that one machine may run until `not_after`. Programs see it, so it holds no licence key. */
export interface Lease extends Terms {
  typ: "lease";
  license_id: string;
  /** With `key_hash` and `host_hash`, the machine that holds the seat. */
  machine_id?: string;
  key_hash?: string;
  host_hash?: string;
  /** Instead of those three, in a `HARDWARE_BOUND` licence. */
  fingerprint?: string;
  /** Set where the lease travels as a file. No offline policy shortens such a lease. */
  delivery?: "air_gap" | "extension";
  /** When the licence last changed, as `Date.toISOString` writes it. Every change moves it forward. */
  updated_at: string;
  /** Unix seconds, as is `not_after`, which is the first second without the lease. */
  issued_at: number;
  not_after: number;
}

const SHAPE = {
  license_id: isText,
  fingerprint: absentOr(isText),
  packages: isTextList,
  package_expiry: isDatesByPackage,
  features: isObject,
  expiry_date: isDate,
  offline_policy: isText,
  heartbeat_interval_seconds: isAmount,
  grace_seconds: isAmount,
  updated_at: isText,
  issued_at: isAmount,
  not_after: isAmount,
};

export function openLease(envelope: unknown, trust: Trust): Lease | undefined {
  const payload = openEnvelope(envelope, trust, "lease");
  return payload && firstMisfit(payload, SHAPE) === undefined ? (payload as unknown as Lease) : undefined;
}

export function hostHash(hostId: string): string {
  return sha256(`leasehold:host:${hostId}`);
}
