import { enforceRowSecurity } from "../store/row-security.ts";
import type { Migration } from "../store/store.ts";

/** Where one account's changes have got to. */
export interface Feed {
  account: string;
  epoch: string;
  /** The installation's epoch when `epoch` was made. */
  server_epoch: string;
  sequence: number;
  horizon: number;
  snapshots: number;
  deletions: number;
}

export interface SnapshotRow {
  account: string;
  key: string;
  value: string | null;
  /** JSON. */
  revision: string;
  edit: string | null;
  sequence: number;
  /** What it takes of a page, so that a page can be cut without reading its values. */
  weight: number;
  deleted_at: number | null;
}

declare module "../store/store.ts" {
  interface Tables {
    snapshot_feeds: Feed;
    snapshots: SnapshotRow;
  }
}

export const createSnapshotTables: Migration = async (store) => {
  const { schema } = store.db;
  await schema
    .createTable("snapshot_feeds")
    .addColumn("account", "text", (column) => column.primaryKey())
    .addColumn("epoch", "text", (column) => column.notNull())
    .addColumn("server_epoch", "text", (column) => column.notNull())
    .addColumn("sequence", "bigint", (column) => column.notNull())
    .addColumn("horizon", "bigint", (column) => column.notNull())
    .addColumn("snapshots", "integer", (column) => column.notNull())
    .addColumn("deletions", "integer", (column) => column.notNull())
    .execute();
  await schema
    .createTable("snapshots")
    .addColumn("account", "text", (column) => column.notNull())
    .addColumn("key", "text", (column) => column.notNull())
    .addColumn("sequence", "bigint", (column) => column.notNull())
    .addColumn("weight", "integer", (column) => column.notNull())
    .addColumn("deleted_at", "bigint")
    .addColumn("revision", "text", (column) => column.notNull())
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
