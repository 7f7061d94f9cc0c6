import { SECOND } from "../../platform/duration.ts";
import type { Settings } from "../../platform/settings/index.ts";

/**
 * - `request`: what machines ask for, and anything that does not say otherwise.
 * - `admin`: operations of the admin API and jobs, whose statements may touch many rows.
 * - `maintenance`: migrations, backups, restores and copies, which take as long as the database is large.
 */
export type Workload = "request" | "admin" | "maintenance";

/** In milliseconds. Each may be infinite. */
export interface TimeLimits {
  statement: number;
  /** How long a transaction may pause before PostgreSQL ends it. A node that freezes keeps its locks this long. */
  idle: number;
  /** How long a transaction may wait for locks. It is longer than `idle`, so that it outlasts a frozen node. */
  lock: number;
}

export type TimeoutSettings = Pick<Settings["server"], "query_timeout" | "admin_query_timeout">;

export function timeLimitsOf(workload: Workload, settings: TimeoutSettings): TimeLimits {
  if (workload === "maintenance") return { statement: Infinity, idle: 600 * SECOND, lock: Infinity };
  const { query_timeout, admin_query_timeout } = settings;
  return {
    statement: workload === "admin" ? admin_query_timeout : query_timeout,
    idle: 2 * query_timeout,
    lock: 4 * query_timeout,
  };
}

export function forEachWorkload<T>(make: (workload: Workload) => T): Record<Workload, T> {
  return { request: make("request"), admin: make("admin"), maintenance: make("maintenance") };
}
