import type { JsonObject } from "../../platform/json.ts";

/**
 * A version 2 operation besides `CHECK` and `WATCH`.
 * The caller knows `ipc_secret` and nothing more is known of it. A LeaseholdError that is thrown here is
 * thrown again in the client.
 */
export type Operation = (args: JsonObject) => object | Promise<object>;
