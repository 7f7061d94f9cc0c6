/** The tables of the first release. These migrations are released, so they are never edited. */
import type { ColumnDefinitionBuilder, CreateTableBuilder } from "kysely";
import { sql } from "kysely";
import { enforceRowSecurity } from "../row-security.ts";
import type { Migration, Store } from "../store.ts";

const required = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.notNull();

/** Starts a table whose `id` counts up and is never used twice. */
function createTableWithId({ db, engine }: Store, name: string): CreateTableBuilder<string, "id"> {
  const table = db.schema.createTable(name);
  return engine === "sqlite"
    ? table.addColumn("id", "integer", (column) => column.primaryKey().autoIncrement())
    : table.addColumn("id", "bigserial", (column) => column.primaryKey());
}

export const createFacts: Migration = ({ db }) =>
  db.schema
    .createTable("facts")
    .addColumn("name", "text", (column) => column.primaryKey())
    .addColumn("value", "text", required)
    .execute();

export const createJobs: Migration = ({ db }) =>
  db.schema
    .createTable("jobs")
    .addColumn("name", "text", (column) => column.primaryKey())
    .addColumn("due_at", "bigint", required)
    .execute();

export const createAdminTables: Migration = async (store) => {
  const { schema } = store.db;
  await schema
    .createTable("admin_tokens")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("hash", "text", (column) => column.notNull().unique())
    .addColumn("name", "text", required)
    .addColumn("role", "text", required)
    .addColumn("created_at", "bigint", required)
    .addColumn("expires_at", "bigint")
    .addColumn("revoked_at", "bigint")
    .execute();

  await createTableWithId(store, "audit")
    .addColumn("at", "bigint", required)
    .addColumn("actor", "text", required)
    .addColumn("action", "text", required)
    .addColumn("target", "text")
    .addColumn("details", "text", required)
    .execute();
  await schema.createIndex("audit_at").on("audit").column("at").execute();
  for (const column of ["actor", "action", "target"]) {
    await schema.createIndex(`audit_${column}`).on("audit").columns([column, "id"]).execute();
  }

  await schema
    .createTable("idempotency_keys")
    .addColumn("key", "text", (column) => column.primaryKey())
    .addColumn("request_hash", "text", required)
    .addColumn("reply", "text", required)
    .addColumn("created_at", "bigint", required)
    .execute();
  await schema.createIndex("idempotency_keys_age").on("idempotency_keys").column("created_at").execute();
};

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

export const createMachines: Migration = async ({ db: { schema } }) => {
  await schema
    .createTable("machines")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("license_id", "text", (column) => column.notNull().references("licenses.id"))
    .addColumn("status", "text", required)
    .addColumn("revision", "bigint", required)
    .addColumn("created_at", "bigint", required)
    .addColumn("activated_at", "bigint", required)
    .addColumn("changed_at", "bigint", required)
    .addColumn("trial_started_at", "bigint")
    .addColumn("public_key", "text", required)
    .addColumn("key_hash", "text", required)
    .addColumn("displaced_key", "text")
    .addColumn("takeovers", "text", required)
    .addColumn("encryption_key_pem", "text")
    .addColumn("label", "text")
    .addColumn("platform", "text")
    .addColumn("software_version", "text")
    .addColumn("host_hash", "text")
    .addColumn("fingerprint", "text")
    .addColumn("protocol", "integer", required)
    .addColumn("delivery", "text", required)
    .addColumn("last_seen_at", "bigint", required)
    .addColumn("outcome", "text", required)
    .addColumn("leased_at", "bigint", required)
    .addColumn("lease_until", "bigint", required)
    .addColumn("file_lease_until", "bigint", required)
    .addColumn("seat_until", "bigint")
    .addColumn("spent_seconds", "bigint", required)
    .addColumn("alerts", "text")
    .addColumn("replay", "text", required)
    .addColumn("returned_by", "text")
    .addColumn("tokens", "text", required)
    .addColumn("copied_at", "bigint")
    .addColumn("secrets_digest", "text")
    .addColumn("secrets_due_at", "bigint")
    .execute();
  // No index holds a column that the heartbeat of a fixed seat changes.
  const index = (name: string, ...columns: string[]) =>
    schema.createIndex(`machines_${name}`).on("machines").columns(columns);
  await index("by_age", "created_at", "id").execute();
  await index("by_license", "license_id", "created_at", "id").execute();
  await index("by_status", "status", "created_at", "id").execute();
  await index("copied", "copied_at", "id").where("copied_at", "is not", null).execute();
  await index("floating", "seat_until").where("seat_until", "is not", null).execute();
};

export const createMachineRecords: Migration = async (store) => {
  const { schema } = store.db;
  await createTableWithId(store, "machine_history")
    .addColumn("machine_id", "text", required)
    .addColumn("at", "bigint", required)
    .addColumn("event", "text", required)
    .addColumn("message", "text", required)
    .execute();
  await schema
    .createIndex("machine_history_of")
    .on("machine_history")
    .columns(["machine_id", "id"])
    .execute();

  await schema
    .createTable("refusals")
    .addColumn("license_id", "text", required)
    .addColumn("machine_id", "text", required)
    .addColumn("label", "text")
    .addColumn("at", "bigint", required)
    .addColumn("code", "text", required)
    .addColumn("message", "text", required)
    .addPrimaryKeyConstraint("refusals_key", ["license_id", "machine_id"])
    .execute();
  await schema.createIndex("refusals_of_machine").on("refusals").column("machine_id").execute();
  await schema.createIndex("refusals_by_age").on("refusals").column("at").execute();

  await schema
    .createTable("past_seats")
    .addColumn("machine_id", "text", required)
    .addColumn("license_id", "text", required)
    .addColumn("status", "text", required)
    .addColumn("spent_seconds", "bigint", required)
    .addPrimaryKeyConstraint("past_seats_key", ["machine_id", "license_id"])
    .execute();

  await schema
    .createTable("trial_marks")
    .addColumn("software_id", "text", required)
    .addColumn("mark", "text", required)
    .addColumn("license_id", "text", required)
    .addColumn("started_at", "bigint", required)
    .addPrimaryKeyConstraint("trial_marks_key", ["software_id", "mark"])
    .execute();
  await schema.createIndex("trial_marks_by_age").on("trial_marks").column("started_at").execute();

  await schema
    .createTable("transfers")
    .addColumn("license_id", "text", required)
    .addColumn("at", "bigint", required)
    .addColumn("from_machine", "text", required)
    .addColumn("to_machine", "text", required)
    .execute();
  await schema.createIndex("transfers_of_license").on("transfers").columns(["license_id", "at"]).execute();
};

export const createSecrets: Migration = async ({ db }) => {
  await db.schema
    .createTable("secret_ledgers")
    .addColumn("machine_id", "text", (column) =>
      column.primaryKey().references("machines.id").onDelete("cascade"),
    )
    .addColumn("ledger", "text", required)
    .execute();
};

export const createSnapshotTables: Migration = async (store) => {
  const { schema } = store.db;
  await schema
    .createTable("snapshot_feeds")
    .addColumn("account", "text", (column) => column.primaryKey())
    .addColumn("epoch", "text", required)
    .addColumn("server_epoch", "text", required)
    .addColumn("sequence", "bigint", required)
    .addColumn("horizon", "bigint", required)
    .addColumn("snapshots", "integer", required)
    .addColumn("deletions", "integer", required)
    .execute();
  await schema
    .createTable("snapshots")
    .addColumn("account", "text", required)
    .addColumn("key", "text", required)
    .addColumn("sequence", "bigint", required)
    .addColumn("weight", "integer", required)
    .addColumn("deleted_at", "bigint")
    .addColumn("revision", "text", required)
    .addColumn("edit", "text")
    .addColumn("value", "text")
    .addPrimaryKeyConstraint("snapshots_key", ["account", "key"])
    .execute();
  await schema
    .createIndex("snapshots_feed")
    .on("snapshots")
    .columns(["account", "sequence", "weight"])
    .execute();
  await schema
    .createIndex("snapshots_deleted")
    .on("snapshots")
    .column("deleted_at")
    .where("deleted_at", "is not", null)
    .execute();
  await enforceRowSecurity(store);
};

export const createTelemetryTables: Migration = async ({ db: { schema } }) => {
  let devices: CreateTableBuilder<string, string> = schema.createTable("telemetry_devices");
  for (const name of ["reporter", "device", "platform", "app_version", "storage_tier", "status"]) {
    devices = devices.addColumn(name, "text", required);
  }
  for (const name of ["sequence", "seen_at", "deferred_at", "failed_at"]) {
    devices = devices.addColumn(name, "bigint", required);
  }
  await devices.addPrimaryKeyConstraint("telemetry_devices_key", ["reporter", "device"]).execute();
  await schema.createIndex("telemetry_devices_seen").on("telemetry_devices").column("seen_at").execute();
  await schema
    .createTable("telemetry_counts")
    .addColumn("day", "bigint", required)
    .addColumn("event", "text", required)
    .addColumn("detail", "text", required)
    .addColumn("count", "bigint", required)
    .addPrimaryKeyConstraint("telemetry_counts_key", ["day", "event", "detail"])
    .execute();
  await schema
    .createTable("telemetry_alerts")
    .addColumn("name", "text", (column) => column.primaryKey())
    .addColumn("raised_at", "bigint", required)
    .execute();
};

export const createWebhookTables: Migration = async (store) => {
  const { schema } = store.db;
  await schema
    .createTable("webhooks")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("url", "text", required)
    .addColumn("events", "text", required)
    .addColumn("status", "text", required)
    .addColumn("secret", "text", required)
    .addColumn("old_secret", "text")
    .addColumn("old_secret_until", "bigint")
    .addColumn("created_at", "bigint", required)
    .execute();

  // No foreign key: removing a webhook must not fail the activation that is queueing an event for it.
  await createTableWithId(store, "webhook_deliveries")
    .addColumn("webhook_id", "text", required)
    .addColumn("message_id", "text", required)
    .addColumn("type", "text", required)
    .addColumn("target", "text")
    .addColumn("body", "text", required)
    .addColumn("status", "text", required)
    .addColumn("attempts", "integer", required)
    .addColumn("created_at", "bigint", required)
    .addColumn("due_at", "bigint", required)
    .addColumn("last_error", "text")
    .execute();
  const indexes = {
    due: ["webhook_id", "status", "due_at"],
    list: ["webhook_id", "id"],
    age: ["created_at"],
  };
  for (const [name, columns] of Object.entries(indexes)) {
    await schema
      .createIndex(`webhook_deliveries_${name}`)
      .on("webhook_deliveries")
      .columns(columns)
      .execute();
  }
};

export const createCensus: Migration = ({ db }) =>
  db.schema
    .createTable("census")
    .addColumn("id", "integer", (column) => column.primaryKey())
    .addColumn("figures", "text", required)
    .execute();

export const createSessions: Migration = async ({ db }) => {
  await db.schema
    .createTable("console_sessions")
    .addColumn("hash", "text", (column) => column.primaryKey())
    .addColumn("token_id", "text", required)
    .addColumn("expires_at", "bigint", required)
    .execute();
  await db.schema.createIndex("console_sessions_age").on("console_sessions").column("expires_at").execute();
};
