/** The one read and the one write of a heartbeat that changes nothing else. */
import { sql } from "kysely";
import type { License } from "../licenses/license.ts";
import { fromRow } from "../licenses/queries.ts";
import { MACHINE_COLUMNS, type Machine } from "../machines/machine.ts";
import { changedColumns, findMachine } from "../machines/queries.ts";
import { prepared } from "../store/prepared.ts";
import type { Store } from "../store/store.ts";
import type { Claim } from "./visit.ts";

const ROUTINE = [
  "last_seen_at",
  "leased_at",
  "lease_until",
  "seat_until",
  "spent_seconds",
  "alerts",
  "replay",
  "tokens",
] as const satisfies (keyof Machine)[];

const select = prepared((db, { licenseId, machineId }: { licenseId: string; machineId: string }) =>
  db
    .selectFrom("licenses")
    .leftJoin("machines", (join) => join.on("machines.id", "=", machineId))
    // By name: PostgreSQL fails a prepared `*` once a newer node has added a column.
    .select(MACHINE_COLUMNS.map((column) => `machines.${column}` as const))
    .select([
      "license_key",
      "customer",
      "expiry_date",
      "max_machines",
      "seats_used",
      "conditions",
      "updated_at",
    ])
    .select(["licenses.status as license_status", "licenses.created_at as issued_at"])
    .where("licenses.id", "=", licenseId),
);

const update = prepared((db, machine: Machine) =>
  db
    .updateTable("machines")
    .set(Object.fromEntries(ROUTINE.map((column) => [column, machine[column]])))
    .set("revision", sql`revision + 1`)
    .where("id", "=", machine.id)
    .where("revision", "=", machine.revision),
);

export interface Standing {
  license: License | undefined;
  machine: Machine | undefined;
}

export async function readStanding(store: Store, { licenseId, signed }: Claim): Promise<Standing> {
  const [row] = (await select(store, { licenseId, machineId: signed.machineId })).rows;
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
  return (await update(store, after)).numAffectedRows === 1n;
}
