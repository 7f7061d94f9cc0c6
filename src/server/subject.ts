import type { ErrorCode } from "../platform/errors.ts";
import type { JsonObject } from "../platform/json.ts";
import type { Settings } from "../platform/settings/index.ts";
import type { Request, Route } from "./api/route.ts";
import type { Principal } from "./auth/principals.ts";
import type { Context } from "./runtime/context.ts";
import type { Migration, Tables } from "./store/store.ts";

/** One folder of the server: its tables, its routes and its background work. */
export interface ServerModule {
  /** Its migrations are recorded under this name. */
  name: string;
  migrations?: readonly Migration[];
  routes?: readonly Route[];
  /** The HTTP status of its error codes. See `api/refusal.ts` for those that need no mention. */
  statuses?: Partial<Record<ErrorCode, number>>;
  jobs?: readonly Job[];
  retention?: readonly Retention[];
  gauges?: readonly Gauge[];
  /** Runs in the transaction that caused the event. */
  onEvent?(context: Context, event: ServerEvent): Promise<void>;
  /** Another way in to the admin API, asked when a request has no bearer token. */
  authenticate?(context: Context, request: Request): Promise<Principal | undefined>;
}

export interface ServerEvent {
  type: string;
  at: number;
  actor: string;
  target: string | undefined;
  details: JsonObject;
}

/** Periodic work, done by one node at a time, and by none that doubts its clock. */
export interface Job {
  name: string;
  /** Milliseconds. */
  every: number;
  /** Starts outside a transaction. `signal` says that the node is stopping. */
  run(context: Context, signal: AbortSignal): Promise<void>;
}

/** Rows are deleted once the time in `column`, which wants an index, is `keep` milliseconds past. */
export interface Retention {
  table: keyof Tables;
  column: string;
  keep(settings: Settings): number;
}

/** Read at each scrape, as `leasehold_server_<name>`. */
interface Gauge {
  name: string;
  help: string;
  read(context: Context): Promise<number>;
}
