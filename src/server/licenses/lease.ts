import { toSeconds } from "../../platform/duration.ts";
import { endOf } from "../../protocol/dates.ts";
import type { Lease } from "../../protocol/lease.ts";
import { type License, termsOf } from "../licensing/licenses/license.ts";

type Holder = Pick<Lease, "machine_id" | "key_hash" | "host_hash" | "fingerprint" | "delivery">;

/** A lease that lasts `seconds` from `now`, or until the licence ends if that is sooner. */
export function leaseOf(license: License, holder: Holder, now: number, seconds = Infinity): Lease {
  const issued_at = toSeconds(now);
  return {
    typ: "lease",
    license_id: license.id,
    ...holder,
    ...termsOf(license),
    updated_at: new Date(license.updated_at).toISOString(),
    issued_at,
    not_after: Math.max(0, Math.min(toSeconds(endOf(license.expiry_date)), issued_at + seconds)),
  };
}
