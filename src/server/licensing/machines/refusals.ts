/** Who was turned away. Most such machines never got a row, so this is all that support has to go on. */
import type { ErrorCode } from "../../../platform/error-codes.ts";
import type { Store, Tables } from "../../store/store.ts";

declare module "../../store/store.ts" {
  interface Tables {
    /** The last refusal of each machine that a licence has not let in since. */
    refusals: {
      license_id: string;
      machine_id: string;
      label: string | null;
      at: number;
      code: ErrorCode;
      message: string;
    };
  }
}

export type Refusal = Tables["refusals"];

const MAX_PER_LICENSE = 100;

export async function saveRefusal({ db }: Store, refusal: Refusal): Promise<void> {
  const { license_id, machine_id: _, ...latest } = refusal;
  await db
    .insertInto("refusals")
    .values(refusal)
    .onConflict((conflict) => conflict.columns(["license_id", "machine_id"]).doUpdateSet(latest))
    .execute();
  const own = db.selectFrom("refusals").select("machine_id").where("license_id", "=", license_id);
  await db
    .deleteFrom("refusals")
    .where("license_id", "=", license_id)
    .where("machine_id", "not in", own.orderBy("at", "desc").limit(MAX_PER_LICENSE))
    .execute();
}

export async function deleteRefusal({ db }: Store, license_id: string, machine_id: string): Promise<void> {
  await db
    .deleteFrom("refusals")
    .where((row) => row.and({ license_id, machine_id }))
    .execute();
}

/** A routine heartbeat has no time to delete its machine's refusal, so those that it has outdated are left out. */
function currentRefusals({ db }: Store) {
  return db
    .selectFrom("refusals")
    .leftJoin("machines", (join) =>
      join.onRef("machines.id", "=", "machine_id").onRef("machines.license_id", "=", "refusals.license_id"),
    )
    .selectAll("refusals")
    .where((row) => row("last_seen_at", "is", null).or("last_seen_at", "<=", row.ref("at")))
    .orderBy("at", "desc");
}

export function refusalsOfLicense(store: Store, licenseId: string): Promise<Refusal[]> {
  return currentRefusals(store).where("refusals.license_id", "=", licenseId).execute();
}

/** Anyone with a licence can be refused under any machine's id, so only refusals under each machine's own licence count. */
export async function refusalsOfMachines(
  store: Store,
  machines: { id: string }[],
): Promise<Map<string, Refusal>> {
  const rows = await currentRefusals(store)
    .where(
      "machines.id",
      "in",
      machines.map(({ id }) => id),
    )
    .execute();
  return new Map(rows.map((refusal) => [refusal.machine_id, refusal]));
}

/** Under any licence. It explains why the server has no such machine. */
export function lastRefusalOf(store: Store, machineId: string): Promise<Refusal | undefined> {
  return currentRefusals(store).where("machine_id", "=", machineId).limit(1).executeTakeFirst();
}
