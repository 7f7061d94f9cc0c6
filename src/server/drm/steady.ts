/** The one read and the one write of a heartbeat that changes nothing else. */
import type { License } from "../licenses/license.ts";
import { fromRow } from "../licenses/queries.ts";
import type { Machine } from "../machines/machine.ts";
import { changedColumns, findMachine } from "../machines/queries.ts";
import type { Store } from "../store/store.ts";
import { ROUTINE, selectStanding, updateRoutine } from "./steady-queries.ts";
import type { Claim } from "./visit.ts";

export interface Standing {
  license: License | undefined;
  machine: Machine | undefined;
}

export async function readStanding(store: Store, { licenseId, signed }: Claim): Promise<Standing> {
  const row = await selectStanding(store, { licenseId, machineId: signed.machineId });
  if (!row) return { license: undefined, machine: await findMachine(store, signed.machineId) };
  const { license_key, customer, expiry_date, max_machines, seats_used, conditions, updated_at } = row;
  const columns = { license_key, customer, expiry_date, max_machines, seats_used, conditions, updated_at };
  const license = fromRow({
    id: licenseId,
    status: row.license_status,
    created_at: row.issued_at,
    ...columns,
  });
  return { license, machine: row.id === null ? undefined : (row as Machine) };
}

/** False if more has changed than a heartbeat routinely changes, or if another writer was quicker. */
export async function saveIfRoutine(store: Store, before: Machine, after: Machine): Promise<boolean> {
  const routine: readonly string[] = ROUTINE;
  if (!changedColumns(before, after).every((column) => routine.includes(column))) return false;
  return updateRoutine(store, after);
}
