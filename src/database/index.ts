import { type Database, type DatabaseOptions, openOn } from "./database.ts";
import type { SnapshotOptions } from "./snapshots/replica.ts";
import { openSnapshotsOn, type Snapshots } from "./snapshots/store.ts";
import { locateSystem } from "./system.ts";

export { LeaseholdError } from "../platform/errors.ts";
export type { DatabaseEvent } from "../protocol/snapshots-telemetry.ts";
export type { RekeyOptions } from "./database.ts";
export type { DatabaseStatus } from "./rekey/status.ts";
export type { SnapshotEntry } from "./snapshots/store.ts";
export type { Conflict, SyncResult } from "./snapshots/sync.ts";
export { RETRY_DELAY_MS, type Reset } from "./storage/open.ts";
export type { Database, DatabaseOptions, SnapshotOptions, Snapshots };

/** Opens `<data dir>/databases/<name>.db`, making it and its key on first use. */
export async function openDatabase(name: string, options: DatabaseOptions = {}): Promise<Database> {
  return openOn(await locateSystem(options), name, options);
}

/** Opens the snapshot store, which lives in an encrypted database of its own. */
export async function openSnapshots(options: SnapshotOptions = {}): Promise<Snapshots> {
  return openSnapshotsOn(await locateSystem(options), options);
}
