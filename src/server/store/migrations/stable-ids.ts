/** Lets a licence outlive its key, and lets a token work without seeing keys. */

import { sql } from "kysely";
import { parseObject } from "../../../platform/json.ts";
import { licenseId } from "../../../protocol/license-key.ts";
import type { Migration, Store } from "../store.ts";

const ROWS_AT_ONCE = 400;

export const addLicenseKeys: Migration = async (store) => {
  const { schema } = store.db;
  await schema
    .createTable("license_keys")
    .addColumn("key_id", "text", (column) => column.primaryKey())
    .addColumn("license_id", "text", (column) => column.notNull())
    .addColumn("license_key", "text", (column) => column.notNull())
    .addColumn("replaced_at", "bigint")
    .execute();
  await schema.createIndex("license_keys_of").on("license_keys").column("license_id").execute();
  await schema.alterTable("machines").addColumn("license_key_id", "text").execute();
};

export const addActorsAndHiddenKeys: Migration = async (store) => {
  const { schema } = store.db;
  await schema
    .alterTable("admin_tokens")
    .addColumn("hide_keys", "integer", (column) => column.notNull().defaultTo(0))
    .execute();
  for (const column of ["actor_id", "license_id"])
    await schema.alterTable("audit").addColumn(column, "text").execute();
  await linkAuditToLicenses(store);
  for (const column of ["actor_id", "license_id"]) {
    await schema.createIndex(`audit_${column}`).on("audit").columns([column, "id"]).execute();
  }
};

/** Until now every licence had one key, so a record's key gives the licence's id. */
async function linkAuditToLicenses({ db }: Store): Promise<void> {
  const records = db
    .selectFrom("audit")
    .select(["id", "action", "target", "details"])
    .orderBy("id")
    .limit(ROWS_AT_ONCE);
  for (let after: number | undefined = 0; after !== undefined; ) {
    const rows: { id: number; action: string; target: string | null; details: string }[] = await records
      .where("id", ">", after)
      .execute();
    const links = rows.flatMap(({ id, action, target, details }) => {
      const key = action.startsWith("license.") ? target : parseObject(details)?.license_key;
      return typeof key === "string" ? [sql`(cast(${id} as bigint), ${licenseId(key)})`] : [];
    });
    if (links.length > 0) {
      await sql`with links (id, license_id) as (values ${sql.join(links)})
        update audit set license_id = links.license_id from links where audit.id = links.id`.execute(db);
    }
    after = rows.at(-1)?.id;
  }
}
