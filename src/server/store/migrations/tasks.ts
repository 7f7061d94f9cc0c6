import type { ColumnDefinitionBuilder } from "kysely";
import type { Migration } from "../store.ts";

const required = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.notNull();

export const createTasks: Migration = async ({ db: { schema } }) => {
  await schema
    .createTable("tasks")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("kind", "text", required)
    .addColumn("state", "text", required)
    .addColumn("actor", "text", required)
    .addColumn("actor_id", "text", required)
    .addColumn("summary", "text")
    .addColumn("progressed_at", "bigint", required)
    .addColumn("closed_at", "bigint")
    .execute();
  await schema.createIndex("tasks_by_age").on("tasks").column("closed_at").execute();

  await schema
    .createTable("task_batches")
    .addColumn("task_id", "text", required)
    .addColumn("position", "integer", required)
    .addColumn("applied_at", "bigint")
    .addColumn("data", "text", required)
    .addPrimaryKeyConstraint("task_batches_key", ["task_id", "position"])
    .execute();
  await schema
    .createIndex("task_batches_by_age")
    .on("task_batches")
    .columns(["applied_at", "task_id", "position"])
    .execute();
};

export const createImportTables: Migration = async ({ db: { schema } }) => {
  await schema
    .createTable("reserved_keys")
    .addColumn("key_id", "text", (column) => column.primaryKey())
    .addColumn("task_id", "text", required)
    .execute();

  await schema
    .createTable("imported_files")
    .addColumn("hash", "text", (column) => column.primaryKey())
    .addColumn("at", "bigint", required)
    .addColumn("actor", "text", required)
    .addColumn("actor_id", "text", required)
    .addColumn("imported", "integer", required)
    .execute();
};
