/** The one read and the one write of a heartbeat that changes nothing else. */

import type { ParsedRequest } from "../api/device/authenticate.ts";
import type { License } from "../licensing/licenses/license.ts";
import { licenseFromRow } from "../licensing/licenses/queries.ts";
import type { Machine } from "../licensing/machines/machine.ts";
import { changedColumns, findMachine } from "../licensing/machines/queries.ts";
import { ROUTINE_COLUMNS, selectLicenseAndMachine, updateRoutine } from "../licensing/seats/fast-path.ts";
import type { Store } from "../store/store.ts";

export interface LicenseAndMachine {
  license: License | undefined;
  machine: Machine | undefined;
}

export async function readLicenseAndMachine(
  store: Store,
  { licenseId, signed }: ParsedRequest,
): Promise<LicenseAndMachine> {
  const row = await selectLicenseAndMachine(store, { licenseId, machineId: signed.machineId });
  if (!row) return { license: undefined, machine: await findMachine(store, signed.machineId) };
  const { license_key, customer, expiry_date, max_machines, seats_used, conditions, updated_at } = row;
  const columns = { license_key, customer, expiry_date, max_machines, seats_used, conditions, updated_at };
  const license = licenseFromRow({
    id: licenseId,
    status: row.license_status,
    created_at: row.issued_at,
    ...columns,
  });
  return { license, machine: row.id === null ? undefined : (row as Machine) };
}

/** False if more has changed than a heartbeat routinely changes, or if another writer was quicker. */
export async function saveIfRoutine(store: Store, before: Machine, after: Machine): Promise<boolean> {
  const routine: readonly string[] = ROUTINE_COLUMNS;
  if (!changedColumns(before, after).every((column) => routine.includes(column))) return false;
  return updateRoutine(store, after);
}
