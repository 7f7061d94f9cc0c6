import { MINUTE, SECOND } from "../../platform/duration.ts";
import type { License } from "../licensing/licenses/license.ts";
import type { Machine } from "../licensing/machines/machine.ts";
import type { Diagnosis } from "../licensing/machines/views.ts";

export const MODES = [
  "online",
  "offline",
  "air_gapped",
  "locked_out",
  "unlicensed",
  "decommissioning",
] as const;
export type Mode = (typeof MODES)[number];

/** The mode of a machine that holds a seat. `unlicensed` is the vendor's doing; `locked_out` is not. */
export function modeOf(
  machine: Machine,
  license: License,
  { locked_out, reason }: Diagnosis,
  now: number,
): Mode {
  if (machine.status === "DECOMMISSION_PENDING") return "decommissioning";
  if (locked_out)
    return reason.startsWith("LICENSE_") || reason === "TRIAL_ENDED" ? "unlicensed" : "locked_out";
  if (machine.delivery === "file") return "air_gapped";
  // One missed heartbeat, with its retries, is not yet an outage.
  const offlineAfter = 2 * license.heartbeat_interval_seconds * SECOND + MINUTE;
  return now - machine.last_seen_at <= offlineAfter ? "online" : "offline";
}
