import { PERPETUAL } from "../../protocol/dates.ts";
import type { License } from "../licensing/licenses/license.ts";
import { draftLicense } from "../licensing/licenses/terms.ts";
import type { ColumnName } from "./columns.ts";

/** What an import assumes where nothing is said. The heartbeat that it assumes depends on the other terms. */
const UNSTATED: Partial<License> = {
  ...draftLicense({ customer: "", packages: [""] }, 0),
  heartbeat_interval_seconds: undefined,
};

/** A licence's cells. Importing them gives the same licence. */
export function cellsOf(license: License): Record<ColumnName, string> {
  const { customer, packages, max_machines, expiry_date, license_key, status, ...rest } = license;
  const { id, seats_used, created_at, updated_at, ...terms } = rest;
  const stated = Object.entries(terms)
    .filter(([name, value]) => JSON.stringify(value) !== JSON.stringify(UNSTATED[name as keyof License]))
    .sort(([a], [b]) => (a < b ? -1 : 1));
  return {
    customer,
    packages: packages.join(" "),
    machines: String(max_machines),
    expires: expiry_date === PERPETUAL ? "never" : expiry_date,
    license_key,
    status: status.toLowerCase(),
    // A spreadsheet that expects semicolons would start a new cell, and so perhaps a formula, at one.
    leasehold_terms: JSON.stringify(Object.fromEntries(stated)).replaceAll(";", "\\u003b"),
  };
}
