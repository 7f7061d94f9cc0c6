import type { Generated } from "kysely";
import type { Role } from "../auth/principals.ts";
import { createTableWithId, type Migration } from "../store/store.ts";

declare module "../store/store.ts" {
  interface Tables {
    admin_tokens: {
      id: string;
      hash: string;
      name: string;
      role: Role;
      created_at: number;
      expires_at: number | null;
      revoked_at: number | null;
    };
    audit: {
      id: Generated<number>;
      at: number;
      actor: string;
      action: string;
      target: string | null;
      /** JSON. */
      details: string;
    };
    idempotency_keys: { key: string; request_hash: string; reply: string; created_at: number };
  }
}

export const createAdminTables: Migration = async (store) => {
  const { schema } = store.db;
  await schema
    .createTable("admin_tokens")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("hash", "text", (column) => column.notNull().unique())
    .addColumn("name", "text", (column) => column.notNull())
    .addColumn("role", "text", (column) => column.notNull())
    .addColumn("created_at", "bigint", (column) => column.notNull())
    .addColumn("expires_at", "bigint")
    .addColumn("revoked_at", "bigint")
    .execute();

  await createTableWithId(store, "audit")
    .addColumn("at", "bigint", (column) => column.notNull())
    .addColumn("actor", "text", (column) => column.notNull())
    .addColumn("action", "text", (column) => column.notNull())
    .addColumn("target", "text")
    .addColumn("details", "text", (column) => column.notNull())
    .execute();
  await schema.createIndex("audit_at").on("audit").column("at").execute();
  for (const column of ["actor", "action", "target"]) {
    await schema.createIndex(`audit_${column}`).on("audit").columns([column, "id"]).execute();
  }

  await schema
    .createTable("idempotency_keys")
    .addColumn("key", "text", (column) => column.primaryKey())
    .addColumn("request_hash", "text", (column) => column.notNull())
    .addColumn("reply", "text", (column) => column.notNull())
    .addColumn("created_at", "bigint", (column) => column.notNull())
    .execute();
  await schema.createIndex("idempotency_keys_age").on("idempotency_keys").column("created_at").execute();
};
