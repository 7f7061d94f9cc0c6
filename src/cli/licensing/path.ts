import { LeaseholdError } from "../../platform/errors.ts";
import { normalizeLicenseKey } from "../../protocol/license-key.ts";

/** A licence's place in the admin API. */
export function pathOf(typed: string, rest = ""): string {
  const key = normalizeLicenseKey(typed);
  // In a URL, dots alone would name another route.
  if (key === undefined || /^\.+$/.test(key)) {
    throw new LeaseholdError("INVALID_LICENSE_KEY", "That cannot be a licence key.", {
      remedy: "`leasehold license list --search NAME` finds a customer's keys.",
    });
  }
  return `/licenses/${encodeURIComponent(key)}${rest}`;
}
