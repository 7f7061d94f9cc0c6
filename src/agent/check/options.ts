import type { Clock } from "../../platform/clock.ts";
import type { Host } from "../../platform/host.ts";
import type { JsonObject } from "../../platform/json.ts";
import type { Log } from "../../platform/log.ts";
import type { Vendor } from "../../protocol/vendor.ts";
import type { Licensing } from "../core/licensing.ts";

/**
 * A version 2 operation besides `CHECK` and `WATCH`.
 * The caller knows `ipc_secret` and nothing more is known of it. A LeaseholdError that is thrown here is
 * thrown again in the client.
 */
export type Operation = (args: JsonObject) => object | Promise<object>;

export interface CheckOptions {
  /** The socket's path. */
  socket: string;
  /** Lets this group's members connect, besides the agent's own user. */
  group?: string | undefined;
  licensing: Pick<Licensing, "verdict" | "proof" | "now" | "onChange">;
  vendor: Vendor;
  host: Host;
  clock: Clock;
  log: Log;
  /** By the name that a request gives as its `op`. */
  operations?: Readonly<Record<string, Operation>>;
  /** Told of each check and each rejected request, by the reason in the reply. It must be quick. */
  onCheck?: (version: 1 | 2, reason: string) => void;
}
