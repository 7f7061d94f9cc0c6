import type { Migration } from "../store.ts";

export const addEarlierAttempts: Migration = ({ db }) =>
  db.schema
    .alterTable("webhook_deliveries")
    .addColumn("earlier_attempts", "integer", (column) => column.notNull().defaultTo(0))
    .execute();
