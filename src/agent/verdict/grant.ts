/** Verifies the leases and the licence in a state once, so that each verdict needs only a few comparisons. */
import type { KeyObject } from "node:crypto";
import { SECOND } from "../../platform/duration.ts";
import type { Host } from "../../platform/host.ts";
import { endOf, startOf } from "../../protocol/dates.ts";
import { type Envelope, retiredKeysIn, type Trust } from "../../protocol/envelope.ts";
import { fitsMachine } from "../../protocol/fingerprint.ts";
import { keyHash } from "../../protocol/keys.ts";
import { hostHash, type Lease, openLease } from "../../protocol/lease.ts";
import { type License, openLicense, termsOfLicense } from "../../protocol/license.ts";
import { licenseId } from "../../protocol/license-key.ts";
import { lastDayOf, type Terms } from "../../protocol/terms.ts";
import type { Reason } from "../../protocol/verdict.ts";
import type { State } from "../state/state.ts";

/** A lease or licence that the vendor signed, and what it allows. Times are in milliseconds. */
export interface Entitlement {
  source: "heartbeat" | "air_gap" | "extension" | "hardware";
  proof: Envelope | undefined;
  terms: Terms;
  issuedAt: number;
  /** When the licence last changed, as the server wrote it. */
  updatedAt: string;
  startsAt: number;
  endsAt: number;
  packages: ReadonlyMap<string, { lastDay: string; endsAt: number }>;
}

export interface Grant {
  /** The newest first. */
  entitlements: readonly Entitlement[];
  /** The reason to give if an activated machine has no entitlement. */
  problem?: Reason;
}

export interface MachineBinding {
  trust: Trust;
  host: Host;
  machineKey: KeyObject;
}

export function trustOf(vendor: Trust, state: Pick<State, "retired_keys">): Trust {
  const retired = [...(vendor.retired ?? []), ...retiredKeysIn(state.retired_keys, vendor)];
  return { keys: vendor.keys, root: vendor.root, retired };
}

export function componentsOf(host: Host): Parameters<typeof fitsMachine>[1] {
  return { machine: host.id, ...host.hardware() };
}

export function isLeaseOf(lease: Lease, machineId: string, key: string, binding: MachineBinding): boolean {
  return (
    lease.license_id === licenseId(key) &&
    lease.machine_id === machineId &&
    lease.key_hash === keyHash(binding.machineKey) &&
    lease.host_hash === hostHash(binding.host.id)
  );
}

export function readGrant(state: State, binding: MachineBinding): Grant {
  if (!state.activated) return { entitlements: [] };
  const envelopes = [state.lease, state.file_lease].filter((envelope) => envelope !== undefined);
  if (envelopes.length === 0) return grantOfFile(state, binding);
  let problem: Reason = "offline_too_long";
  const entitlements: Entitlement[] = [];
  for (const envelope of envelopes) {
    const lease = openLease(envelope, binding.trust);
    if (!lease) continue;
    if (isLeaseOf(lease, state.machine_id, state.license_key, binding))
      entitlements.push(leased(lease, envelope));
    else problem = "wrong_machine";
  }
  return { entitlements: entitlements.sort((a, b) => b.issuedAt - a.issuedAt), problem };
}

function leased(lease: Lease, proof: Envelope): Entitlement {
  return {
    ...spanOf(lease, lease.not_after * SECOND),
    source: lease.delivery ?? "heartbeat",
    proof,
    issuedAt: lease.issued_at * SECOND,
    updatedAt: lease.updated_at,
    startsAt: 0,
  };
}

function spanOf(terms: Terms, notAfter: number): Pick<Entitlement, "terms" | "endsAt" | "packages"> {
  const packages = terms.packages.map((name) => {
    const lastDay = lastDayOf(terms, name) ?? terms.expiry_date;
    return [name, { lastDay, endsAt: endOf(lastDay) }] as const;
  });
  return { terms, endsAt: Math.min(notAfter, endOf(terms.expiry_date)), packages: new Map(packages) };
}

/** A `HARDWARE_BOUND` licence, or a `STANDARD` one that Sentinel's client activated. */
function grantOfFile(state: State, { trust, host }: MachineBinding): Grant {
  if (!state.license_file) return { entitlements: [], problem: "offline_too_long" };
  let license: License;
  try {
    license = openLicense(state.license_file, trust);
  } catch {
    return { entitlements: [], problem: "invalid_license" };
  }
  const terms = termsOfLicense(license);
  const startsAt = startOf(license.issue_date);
  if (license.license_type === "STANDARD") {
    const window = (state.last_heartbeat_success + terms.grace_seconds) * SECOND;
    const span = spanOf(terms, terms.offline_policy === "window" ? window : Number.POSITIVE_INFINITY);
    return {
      entitlements: [
        { ...span, source: "heartbeat", proof: undefined, issuedAt: 0, updatedAt: "", startsAt },
      ],
    };
  }
  if (!fitsMachine(license.hardware_fingerprint ?? "", componentsOf(host))) {
    return { entitlements: [], problem: "wrong_machine" };
  }
  const lease = openLease(license.lease, trust);
  const entitlement: Entitlement = {
    ...spanOf(terms, Number.POSITIVE_INFINITY),
    source: "hardware",
    proof: lease ? license.lease : state.license_file,
    issuedAt: lease ? lease.issued_at * SECOND : startsAt,
    updatedAt: lease?.updated_at ?? "",
    startsAt,
  };
  return { entitlements: [entitlement] };
}
