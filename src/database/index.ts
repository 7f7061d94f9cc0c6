import { type Database, type DatabaseOptions, openOn } from "./database.ts";
import { openSnapshotsOn } from "./snapshots/open.ts";
import type { SnapshotOptions } from "./snapshots/replica.ts";
import type { Snapshots } from "./snapshots/store.ts";
import { locateSystem } from "./system.ts";

export { LeaseholdError } from "../platform/errors.ts";
export type { DatabaseEvent } from "../protocol/snapshots-telemetry.ts";
export type { RekeyOptions } from "./database.ts";
export { RETRY_DELAY_MS, type Reset } from "./open.ts";
export type { SnapshotEntry } from "./snapshots/store.ts";
export type { Conflict, SyncResult } from "./snapshots/sync.ts";
export type { DatabaseStatus } from "./status.ts";
export type { Database, DatabaseOptions, SnapshotOptions, Snapshots };

/** Opens `<data dir>/databases/<name>.db`, making it and its key on first use. */
export async function openDatabase(name: string, options: DatabaseOptions = {}): Promise<Database> {
  return openOn(await locateSystem(options), name, options);
}

/** Opens the snapshot store, which lives in an encrypted database of its own. */
export async function openSnapshots(options: SnapshotOptions = {}): Promise<Snapshots> {
  return openSnapshotsOn(await locateSystem(options), options);
}
