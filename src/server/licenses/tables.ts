import { type ColumnDefinitionBuilder, sql } from "kysely";
import type { Conditions, License } from "../licensing/licenses/license.ts";
import type { Migration } from "../store/store.ts";

export interface LicenseRow extends Omit<License, keyof Conditions> {
  /** JSON. */
  conditions: string;
}

declare module "../store/store.ts" {
  interface Tables {
    licenses: LicenseRow;
    /** Licences of which a machine has shown a newer lease than the server can account for. */
    license_alerts: {
      license_id: string;
      license_key: string;
      machine_id: string;
      at: number;
      /** The lease's payload. */
      lease: string;
    };
    search_terms: { kind: "license" | "machine"; term: string; id: string; shared: number };
  }
}

export const required = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.notNull();

export const createLicenseTables: Migration = async ({ db: { schema }, engine }) => {
  // Ranges over prefixes need the order of bytes, not that of a language.
  const bytewise = engine === "postgres" ? sql`text collate "C"` : "text";
  await schema
    .createTable("licenses")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("license_key", "text", required)
    .addColumn("customer", "text", required)
    .addColumn("status", "text", required)
    .addColumn("expiry_date", "text", required)
    .addColumn("max_machines", "integer", required)
    .addColumn("seats_used", "integer", required)
    .addColumn("conditions", "text", required)
    .addColumn("created_at", "bigint", required)
    .addColumn("updated_at", "bigint", required)
    .execute();
  await schema.createIndex("licenses_by_age").on("licenses").columns(["created_at", "id"]).execute();
  await schema
    .createIndex("licenses_by_end")
    .on("licenses")
    .columns(["status", "expiry_date", "id"])
    .execute();

  await schema
    .createTable("license_alerts")
    .addColumn("license_id", "text", (column) => column.primaryKey())
    .addColumn("license_key", "text", required)
    .addColumn("machine_id", "text", required)
    .addColumn("at", "bigint", required)
    .addColumn("lease", "text", required)
    .execute();

  await schema
    .createTable("search_terms")
    .addColumn("kind", "text", required)
    .addColumn("term", bytewise, required)
    .addColumn("id", "text", required)
    .addColumn("shared", "integer", required)
    .addPrimaryKeyConstraint("search_terms_key", ["kind", "term", "id"])
    .execute();
};
