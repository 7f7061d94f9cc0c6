/** The telemetry that a device reports about its database. It contains no personal name, path or SQL statement. */

export const DEFERRAL_REASONS = ["low_disk", "db_busy", "not_synced"] as const;
export type DeferralReason = (typeof DEFERRAL_REASONS)[number];

export const REKEY_URGENCIES = ["ok", "deferred", "reminder", "overdue"] as const;
export type RekeyUrgency = (typeof REKEY_URGENCIES)[number];

/** By the size of the disk: under 64 GB, under 256 GB, and the rest. */
export const STORAGE_TIERS = ["small", "medium", "large"] as const;

export const MAX_EVENTS_PER_REPORT = 100;

type Work = "resume_local_rekey" | "resume_local_rehydrate";

export type DatabaseEventBody =
  | { event: `${Work}_start` | `${Work}_success` }
  | { event: `${Work}_failure`; error_class: string; recovery: "retry" | "rehydrate" | "abort" }
  | {
      event: "resume_local_rekey_deferred";
      reason: DeferralReason;
      /** The precondition that was not met. */
      check: string;
      free_space_bytes: number;
      db_size_bytes: number;
      required_min_bytes: number;
      active_connections: number;
      wal_size_bytes: number;
      attempts: number;
      last_attempt_at: string;
      /** Whether the open database will try again by itself. If not, `next_attempt_at` is null. */
      retry_scheduled: boolean;
      next_attempt_at: string | null;
    };

/** `at` is in ISO 8601. */
export type DatabaseEvent = DatabaseEventBody & { at: string };

export interface DeviceReport {
  /** A random id that is used only for telemetry. */
  device: string;
  platform: string;
  app_version: string;
  storage_tier: (typeof STORAGE_TIERS)[number];
  status: RekeyUrgency;
  /** `sequence` counts up on each device, so that a report sent twice is counted once. */
  events: (DatabaseEvent & { sequence: number })[];
}
