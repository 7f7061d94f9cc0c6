/** Makes and changes a licence's terms. These functions are pure. */
import { randomUUID } from "node:crypto";
import { DAY, formatDuration, SECOND } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import { dateOf, endOf, PERPETUAL, startOf } from "../../../protocol/dates.ts";
import { licenseId, newLicenseKey } from "../../../protocol/license-key.ts";
import { lastDayOf } from "../../../protocol/terms.ts";
import type { IssueInput, RenewInput, UpdateInput } from "./input.ts";
import { type License, termsOf } from "./license.ts";

const HEARTBEAT_SECONDS = 15 * 60;
const GRACE_SECONDS = 7 * 86_400;
const TRIAL_DAYS = 30;
const TRANSFERS_PER_YEAR = 3;
/** The terms are in every lease, and the lease is in every heartbeat, so their size is limited. */
const MAX_TERMS_BYTES = 24 * 1024;

function invalid(message: string, remedy: string): LeaseholdError {
  return new LeaseholdError("INVALID_TERMS", message, { remedy });
}

export function addDays(date: string, days: number): string {
  return dateOf(Math.min(startOf(date) + days * DAY, startOf(PERPETUAL)));
}

/** How long a lease lasts without a heartbeat, if anything but the licence's end limits it. */
export function leaseSeconds({ offline_policy, grace_seconds, reclaim_after_seconds }: License): number {
  return Math.min(offline_policy === "window" ? grace_seconds : Infinity, reclaim_after_seconds ?? Infinity);
}

/** A licence that is ready to be stored. `input` has passed `issueInput`. */
export function draftLicense(input: IssueInput, now: number): License {
  const license_key = input.license_key ?? newLicenseKey();
  const expiry_date = input.expiry_date ?? PERPETUAL;
  const endlessTrial = input.trial === true && input.expiry_date === undefined;
  const trial_days = input.trial_days ?? (endlessTrial ? TRIAL_DAYS : null);
  const license: License = {
    id: licenseId(license_key),
    license_key,
    customer: input.customer,
    org_id: input.org_id ?? randomUUID(),
    software_id: input.software_id ?? input.packages[0] ?? "",
    status: "ACTIVE",
    issue_date: dateOf(Math.min(now, startOf(expiry_date))),
    expiry_date,
    max_machines: input.max_machines ?? 1,
    seats_used: 0,
    packages: [...new Set(input.packages)],
    package_expiry: {},
    features: input.features ?? {},
    offline_policy: input.offline_policy ?? "window",
    heartbeat_interval_seconds: input.heartbeat_interval_seconds ?? HEARTBEAT_SECONDS,
    grace_seconds: input.grace_seconds ?? GRACE_SECONDS,
    hardware_fingerprint: input.hardware_fingerprint ?? null,
    trial: input.trial ?? trial_days !== null,
    trial_days,
    reclaim_after_seconds: input.reclaim_after_seconds ?? null,
    on_copy: input.on_copy ?? "flag",
    transfers_per_year: input.transfers_per_year ?? TRANSFERS_PER_YEAR,
    created_at: now,
    updated_at: now,
  };
  return validated(input.heartbeat_interval_seconds ? license : withTimelyHeartbeat(license));
}

/** Shortens an interval that the vendor did not choose, if the lease would otherwise end between two heartbeats. */
function withTimelyHeartbeat(license: License): License {
  const life = leaseSeconds(license);
  if (life > license.heartbeat_interval_seconds) return license;
  return { ...license, heartbeat_interval_seconds: Math.max(1, Math.floor(life / 3)) };
}

export function amendedLicense(license: License, input: UpdateInput): License {
  const { add_packages = [], remove_packages = [], remove_features = [], expiry_date, ...plain } = input;
  if (plain.hardware_fingerprint && license.hardware_fingerprint === null) {
    throw invalid(
      "A STANDARD licence cannot be bound to hardware.",
      "Issue a new licence with the fingerprint.",
    );
  }
  requirePackages(license, remove_packages);
  const packages = [...new Set([...license.packages, ...add_packages])];
  let next: License = {
    ...license,
    ...(plain as Partial<License>),
    packages: packages.filter((name) => !remove_packages.includes(name)),
    package_expiry: omit(license.package_expiry, [...add_packages, ...remove_packages]),
    features: omit({ ...license.features, ...plain.features }, remove_features),
  };
  if (plain.trial === false) next.trial_days = null;
  if (next.trial_days !== null) next.trial = true;
  if (expiry_date) next = endingOn(next, expiry_date, add_packages);
  const leaseShortened = leaseSeconds(next) < leaseSeconds(license);
  return validated(leaseShortened && !plain.heartbeat_interval_seconds ? withTimelyHeartbeat(next) : next);
}

export function renewedLicense(license: License, input: RenewInput, now: number): License {
  const { packages = [], days = 0 } = input;
  requirePackages(license, packages);
  const ends =
    packages.length > 0 ? packages.map((name) => lastDayOf(license, name) ?? "") : [license.expiry_date];
  // Days are added to what is left, and a lapsed licence gets them from today.
  const from = dateOf(Math.max(now - DAY, ...ends.map(startOf)));
  return validated(endingOn(license, input.expiry_date ?? addDays(from, days), packages));
}

export function withNewKey(license: License, license_key: string): License {
  if (license.hardware_fingerprint !== null) {
    throw invalid(
      "The key of a hardware-bound licence cannot be regenerated.",
      "Nothing needs doing: the key and the file work on no other hardware.",
    );
  }
  return { ...license, license_key };
}

/** Sets the last day of some packages, leaving the others theirs; or of the licence, if none is named. */
function endingOn(license: License, date: string, names: string[]): License {
  if (names.length === 0) return { ...license, expiry_date: date };
  const expiry_date = date > license.expiry_date ? date : license.expiry_date;
  const lastDays = license.packages.map((name) => [
    name,
    names.includes(name) ? date : lastDayOf(license, name),
  ]);
  const package_expiry = Object.fromEntries(lastDays.filter(([, day]) => day !== expiry_date));
  return { ...license, expiry_date, package_expiry };
}

function omit<Value>(record: Record<string, Value>, names: string[]): Record<string, Value> {
  return Object.fromEntries(Object.entries(record).filter(([name]) => !names.includes(name)));
}

function requirePackages({ packages }: License, names: string[]): void {
  const absent = names.find((name) => !packages.includes(name));
  if (absent) throw invalid(`The licence has no package ${absent}.`, `It has ${packages.join(", ")}.`);
}

function validated(license: License): License {
  if (license.packages.length === 0) {
    throw invalid("A licence needs at least one package.", "To end it, suspend or revoke it.");
  }
  if (license.hardware_fingerprint !== null) {
    if (license.max_machines > 1 || license.reclaim_after_seconds !== null || license.trial) {
      throw invalid(
        "A hardware-bound licence is for one machine, and is neither floating nor a trial.",
        "Issue one for each machine, with the last day that it should have.",
      );
    }
  } else if (leaseSeconds(license) === 0) {
    throw invalid(
      "With no grace under the window policy, every lease would end as it began.",
      "Give a grace longer than the heartbeat, or use the budget policy.",
    );
  }
  if (Buffer.byteLength(JSON.stringify(termsOf(license))) > MAX_TERMS_BYTES) {
    throw invalid(`Packages and features take over ${MAX_TERMS_BYTES} bytes.`, "Use fewer, or shorter ones.");
  }
  return license;
}

/** Warns of terms that are allowed, but that the vendor may not have meant. */
export function warningsAbout(license: License, now: number): string[] {
  const { expiry_date, seats_used, max_machines, heartbeat_interval_seconds: interval } = license;
  const bound = license.hardware_fingerprint !== null;
  const ended = Object.entries(license.package_expiry).filter(([, day]) => now >= endOf(day));
  return [
    now >= endOf(expiry_date) && `The licence has expired: its last day is ${expiry_date}.`,
    ...ended.map(([name, day]) => `The package ${name} has expired: its last day is ${day}.`),
    seats_used > max_machines &&
      `${seats_used} machines hold its ${max_machines} seats, and keep them until they are released.`,
    !bound &&
      leaseSeconds(license) <= interval &&
      `A lease lasts ${formatDuration(leaseSeconds(license) * SECOND)}, so it lapses between heartbeats.`,
    bound &&
      license.updated_at > license.created_at &&
      "A hardware-bound machine never calls the server. It learns of a change only from a new licence file.",
  ].filter((warning) => warning !== false);
}

/** Warns of whatever still ends earlier than the licence, after the whole licence was renewed. */
export function notRenewed(
  license: Pick<License, "expiry_date" | "package_expiry" | "trial_days">,
): string[] {
  const earlier = Object.entries(license.package_expiry).filter(([, day]) => day < license.expiry_date);
  const packages = earlier.map(([name, day]) => `The package ${name} keeps its own last day, ${day}.`);
  const trial = `It is still a trial of ${license.trial_days} days for each machine.`;
  return license.trial_days === null ? packages : [...packages, trial];
}
