/** The `license` commands that only look. */
import type { Command } from "commander";
import { oneOf } from "../../platform/settings/kinds.ts";
import type { LicenseAlert, LicenseDetail, LicenseView } from "../../server/licensing/licenses/views.ts";
import type { MachineView } from "../../server/licensing/machines/views.ts";
import { parsedAs } from "../options.ts";
import { print } from "../output.ts";
import { callAdmin, listAll, type VendorOptions, vendorCommand, withAdmin } from "../vendor/admin.ts";
import { LIMIT_FLAG, lastDay } from "./flags.ts";
import { pathOf } from "./path.ts";
import { licenseTable, licenseText, machineTable, section } from "./text.ts";

const STATUSES = ["active", "suspended", "revoked", "expired"];
const MACHINES_SHOWN = 100;

interface ListOptions extends VendorOptions {
  search?: string;
  status?: string;
  expiresBy?: string;
  limit?: number;
}

export function defineLookups(command: Command): void {
  vendorCommand(command, "list", "list licences")
    .option("--search <text>", "the start of a key, or of any word of a customer's name")
    .option("--status <status>", STATUSES.join(", "), parsedAs(oneOf(STATUSES)))
    .option("--expires-by <date>", "those that end on or before this day", lastDay)
    .option(...LIMIT_FLAG)
    .action(list);
  vendorCommand(command, "show <key>", "show a licence, its newest machines, and any it refused").action(
    show,
  );
  vendorCommand(command, "alerts", "list what machines say a restored server has lost").action(alerts);
}

async function list({ search, status, expiresBy, limit, ...options }: ListOptions): Promise<void> {
  const query = { search, status: status?.toUpperCase(), expires_by: expiresBy };
  const licenses = await withAdmin(options, (admin) =>
    listAll<LicenseView>(admin, "/licenses", query, limit),
  );
  print(options, licenses, licenseTable(licenses));
}

function show(key: string, options: VendorOptions): Promise<void> {
  return withAdmin(options, async (admin) => {
    const license = await admin<LicenseDetail>("GET", pathOf(key));
    const { license_key, refusals } = license;
    const machines = await listAll<MachineView>(admin, "/machines", { license_key }, MACHINES_SHOWN);
    const refused = refusals.map(({ at, machine_id, label, message }) => [at, machine_id, label, message]);
    const remedies = license.alerts.map(({ remedy }) => [remedy]);
    const rest =
      machines.length < MACHINES_SHOWN ? "" : "\n`leasehold machine list --license KEY` lists all.";
    const text = `${licenseText(license)}\n\n${machineTable(machines)}${rest}`;
    print(
      options,
      { ...license, machines },
      text + section("Turned away", refused) + section("Alerts", remedies),
    );
  });
}

async function alerts(options: VendorOptions): Promise<void> {
  const { items } = await callAdmin<{ items: LicenseAlert[] }>(options, "GET", "/license-alerts");
  const rows = items.map((alert) => [alert.license_key, alert.customer, alert.remedy, alert.lease_terms]);
  print(options, items, section("Alerts", rows).trim() || "No alerts.");
}
