import type { CreateTableBuilder } from "kysely";
import type { Migration } from "../store/store.ts";

declare module "../store/store.ts" {
  interface Tables {
    /** Each device's latest report. Its times are the server's, since a device's clock can say anything. */
    telemetry_devices: {
      /** A keyed hash of the account, which bounds its devices without naming it. */
      reporter: string;
      device: string;
      platform: string;
      app_version: string;
      storage_tier: string;
      status: string;
      sequence: number;
      seen_at: number;
      deferred_at: number;
      failed_at: number;
    };
    /** `detail` is a deferral's reason or a failure's error class. */
    telemetry_counts: { day: number; event: string; detail: string; count: number };
    telemetry_alerts: { name: string; raised_at: number };
  }
}

export const createTelemetryTables: Migration = async ({ db: { schema } }) => {
  let devices: CreateTableBuilder<string, string> = schema.createTable("telemetry_devices");
  for (const name of ["reporter", "device", "platform", "app_version", "storage_tier", "status"]) {
    devices = devices.addColumn(name, "text", (column) => column.notNull());
  }
  for (const name of ["sequence", "seen_at", "deferred_at", "failed_at"]) {
    devices = devices.addColumn(name, "bigint", (column) => column.notNull());
  }
  await devices.addPrimaryKeyConstraint("telemetry_devices_key", ["reporter", "device"]).execute();
  await schema.createIndex("telemetry_devices_seen").on("telemetry_devices").column("seen_at").execute();
  await schema
    .createTable("telemetry_counts")
    .addColumn("day", "bigint", (column) => column.notNull())
    .addColumn("event", "text", (column) => column.notNull())
    .addColumn("detail", "text", (column) => column.notNull())
    .addColumn("count", "bigint", (column) => column.notNull())
    .addPrimaryKeyConstraint("telemetry_counts_key", ["day", "event", "detail"])
    .execute();
  await schema
    .createTable("telemetry_alerts")
    .addColumn("name", "text", (column) => column.primaryKey())
    .addColumn("raised_at", "bigint", (column) => column.notNull())
    .execute();
};
