/** Licences and machines, for people to read. */
import { formatDuration, SECOND } from "../../platform/duration.ts";
import { printable } from "../../platform/text.ts";
import { PERPETUAL } from "../../protocol/dates.ts";
import type { LicenseView } from "../../server/licensing/licenses/views.ts";
import type { Diagnosis, MachineView } from "../../server/licensing/machines/views.ts";
import { fields, table } from "../output.ts";

const period = (seconds: number): string => formatDuration(seconds * SECOND);
const lastDay = (date: string): string => (date === PERPETUAL ? "never" : date);
const seats = ({ seats_used, max_machines }: LicenseView): string => `${seats_used} of ${max_machines}`;

function packagesOf({ packages, package_expiry }: LicenseView): string[] {
  return packages.map((name) =>
    Object.hasOwn(package_expiry, name) ? `${name} (until ${package_expiry[name]})` : name,
  );
}

export function licenseText(license: LicenseView): string {
  const { trial_days, reclaim_after_seconds: idle } = license;
  const online = license.license_type === "STANDARD" && {
    seats: seats(license) + (idle === null ? "" : `, freed after ${period(idle)} of silence`),
    heartbeat: period(license.heartbeat_interval_seconds),
    grace: `${period(license.grace_seconds)}, as a ${license.offline_policy}`,
    "on copy": license.on_copy,
    transfers: `${license.transfers_per_year} a year`,
  };
  return fields({
    key: license.license_key,
    id: license.id,
    customer: license.customer,
    status: license.status,
    packages: packagesOf(license),
    features: Object.entries(license.features).map(([name, value]) => `${name}=${JSON.stringify(value)}`),
    expires: lastDay(license.expiry_date),
    trial: license.trial
      ? trial_days === null
        ? "until it expires"
        : `${trial_days} days a machine`
      : undefined,
    "bound to": license.hardware_fingerprint,
    ...online,
  });
}

export function licenseTable(licenses: LicenseView[]): string {
  const row = (license: LicenseView): unknown[] => {
    const { license_key, customer, status, expiry_date } = license;
    return [license_key, customer, status, seats(license), lastDay(expiry_date), packagesOf(license)];
  };
  const heading = ["KEY", "CUSTOMER", "STATUS", "SEATS", "EXPIRES", "PACKAGES"];
  return licenses.length === 0 ? "No licences." : table([heading, ...licenses.map(row)]);
}

/** An older server sends no diagnosis in a list, and none with a state. */
export const stateOf = (diagnosis: Partial<Diagnosis> | undefined): string | undefined =>
  diagnosis?.state?.replace("_", " ");

export function machineTable(machines: MachineView[]): string {
  const row = ({
    machine_id,
    label,
    customer,
    status,
    copied,
    diagnosis,
    last_seen_at,
  }: MachineView): unknown[] => [
    machine_id,
    label,
    customer,
    copied ? `${status}, copied` : status,
    stateOf(diagnosis),
    last_seen_at,
  ];
  const heading = ["MACHINE", "LABEL", "CUSTOMER", "STATUS", "VERDICT", "LAST SEEN"];
  return machines.length === 0 ? "No machines." : table([heading, ...machines.map(row)]);
}

/** A titled table below other output, or nothing if it has no rows. */
export function section(title: string, rows: unknown[][]): string {
  return rows.length === 0 ? "" : `\n\n${title}\n${table(rows)}`;
}

export function warn(warning: string): void {
  process.stderr.write(`leasehold: warning: ${printable(warning)}\n`);
}
