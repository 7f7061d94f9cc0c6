import type { DaemonStatus } from "../agent/startup/daemon.ts";
import type { Status } from "../agent/status/status.ts";
import { formatDuration, SECOND } from "../platform/duration.ts";
import { printable } from "../platform/text.ts";
import { dateOf, PERPETUAL } from "../protocol/dates.ts";
import { maskLicenseKey } from "../protocol/license-key.ts";
import { fields } from "./output.ts";

/** The agent's status for a customer: first what is wrong and what to do, then the details. */
export function describeStatus(status: Status & Partial<DaemonStatus>): string {
  const { licensed, message, last_error, remedy, alerts } = status;
  const news = [
    `${licensed ? "Licensed" : "Not licensed"}. ${message}`,
    ...(licensed ? endedPackages(status) : []),
    last_error && `Last attempt: ${last_error.error}`,
    remedy && `What to do: ${remedy}`,
    ...alerts.map((alert) => `${alert.severity}: ${alert.message}`),
  ].filter((line) => line !== undefined);
  return `${news.map(printable).join("\n")}\n\n${fields(details(status))}`;
}

function endedPackages({ package_expiry }: Status): string[] {
  return Object.entries(package_expiry)
    .filter(([, lastDay]) => lastDay < dateOf(Date.now()))
    .map(([name, lastDay]) => `The package ${name} ended on ${lastDay}. Ask the vendor to renew it.`);
}

function details(status: Status & Partial<DaemonStatus>): object {
  const { license_key, packages, package_expiry, expiry_date, features, offline_seconds_left: left } = status;
  const heard = status.last_heartbeat_success;
  const withOwnEnd = (name: string): string =>
    Object.hasOwn(package_expiry, name) ? `${name} (until ${package_expiry[name]})` : name;
  return {
    mode: `${status.mode} (${status.reason})`,
    machine: status.machine_id,
    licence: license_key ? [maskLicenseKey(license_key), status.license_type ?? "not activated"] : undefined,
    customer: status.customer,
    packages: packages.length > 0 ? packages.map(withOwnEnd) : undefined,
    features: Object.keys(features).length > 0 ? features : undefined,
    expires: expiry_date === PERPETUAL ? "never" : expiry_date || undefined,
    server: status.server_url,
    "last heartbeat": heard > 0 ? new Date(heard * SECOND).toISOString().replace(".000", "") : undefined,
    "offline time left":
      left === undefined
        ? undefined
        : `${formatDuration(left * SECOND)} (${status.offline_policy ?? status.lease_source})`,
    keystore: status.keystore,
    ...Object.fromEntries((status.services ?? []).map(({ name, state }) => [`service ${name}`, state])),
  };
}
