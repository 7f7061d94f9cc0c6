/** Who was turned away. Most such machines never got a row, so this is all that support has to go on. */
import type { Store, Tables } from "../store/store.ts";

export type Refusal = Tables["refusals"];

const MOST_PER_LICENSE = 100;

export async function noteRefusal({ db }: Store, refusal: Refusal): Promise<void> {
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
    .where("machine_id", "not in", own.orderBy("at", "desc").limit(MOST_PER_LICENSE))
    .execute();
}

export async function forgetRefusal({ db }: Store, license_id: string, machine_id: string): Promise<void> {
  await db
    .deleteFrom("refusals")
    .where((row) => row.and({ license_id, machine_id }))
    .execute();
}

export function refusalsOfLicense({ db }: Store, licenseId: string): Promise<Refusal[]> {
  return db
    .selectFrom("refusals")
    .selectAll()
    .where("license_id", "=", licenseId)
    .orderBy("at", "desc")
    .execute();
}

export function lastRefusalOf({ db }: Store, machineId: string): Promise<Refusal | undefined> {
  const query = db.selectFrom("refusals").selectAll().where("machine_id", "=", machineId);
  return query.orderBy("at", "desc").limit(1).executeTakeFirst();
}
