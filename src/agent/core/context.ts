import type { Keystore } from "../../keystore/keystore.ts";
import type { Clock } from "../../platform/clock.ts";
import type { Disk } from "../../platform/disk.ts";
import { SECOND } from "../../platform/duration.ts";
import type { Host } from "../../platform/host.ts";
import type { Log } from "../../platform/log.ts";
import type { Settings } from "../../platform/settings/index.ts";
import type { Vendor } from "../../protocol/vendor.ts";
import type { Transport } from "../../transport/transport.ts";

/** All that the agent knows of the world. Tests and the simulator replace the clock, disk and network. */
export interface AgentContext {
  dataDir: string;
  appName: string;
  vendor: Vendor;
  settings: Settings;
  host: Host;
  clock: Clock;
  disk: Disk;
  transport: Transport;
  log: Log;
  /** In [0, 1), for jitter. Never for keys. */
  random(): number;
  openKeystore(): Promise<Keystore>;
  /** Overrides how often proven time is saved, for a simulation of years. */
  checkpointInterval?: number | undefined;
}

export function checkpointInterval(context: AgentContext): number {
  return context.checkpointInterval ?? 55 * SECOND;
}
