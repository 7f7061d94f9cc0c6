/** `leasehold/server`: run the vendor's server inside another program, or call the admin API of one. */

import { resolve } from "node:path";
import type { Log } from "../platform/log.ts";
import { loadConfig } from "../platform/settings/file.ts";
import { resolveSettings, type SettingsInput } from "../platform/settings/index.ts";
import { httpTransport } from "../transport/http.ts";
import { type AdminClient, adminClient } from "./api/admin/client.ts";
import type { AdminApi, AdminInput, AdminOutput, AdminRouteName } from "./api/admin/types.ts";
import type { Initialized } from "./app/directory.ts";
import type { NodeOptions } from "./app/node.ts";

export { LeaseholdError } from "../platform/errors.ts";
export type { AdminApi, AdminClient, AdminInput, AdminOutput, AdminRouteName, Initialized };

export interface ServerOptions {
  /** The server's directory, with its keys and its embedded database. */
  dataDir: string;
  /** Settings in the form of `leasehold.toml`. They take precedence over that file: `{ server: { listen: "127.0.0.1:0" } }`. */
  settings?: SettingsInput;
  /** By default nothing is logged. */
  log?: Log;
}

export interface Server {
  /** The address that the server is listening on. */
  readonly url: string;
  /** The admin API, as an owner and without a network. */
  readonly admin: AdminApi & AdminClient;
  /** Stops accepting connections, finishes the requests in progress, and closes the database. */
  close(): Promise<void>;
}

/**
 * Sets up a new server, as `leasehold server init` does: its keys, its database, an owner's token and the vendor file.
 *
 * @param options `url` is the address at which machines will reach the server.
 * @returns The paths of the new files, and the admin token, which is not stored anywhere.
 * @throws {LeaseholdError} `SERVER_ALREADY_INITIALIZED` if the directory or database has a server; `USAGE` for a bad
 * `url`; `INVALID_SETTING`; `SERVER_DATABASE_FAILED` if the database does not open; `ADDON_MISSING` without SQLite.
 */
export async function initServer(options: ServerOptions & { url: string }): Promise<Initialized> {
  const { initialize } = await import("./app/initialize.ts");
  return initialize(await nodeOptions(options), options.url);
}

/**
 * Runs the server in this process, as `leasehold server start` does. It listens on `server.listen` and runs its jobs.
 *
 * @throws {LeaseholdError} `SERVER_NOT_INITIALIZED` before `initServer`; `LISTEN_FAILED`; `BUSY` during a restore;
 * `WRONG_WRAPPING_KEY`; `INVALID_SETTING`; `INVALID_CERTIFICATE`; `SERVER_DATABASE_FAILED`; `ADDON_MISSING`;
 * `UNSUPPORTED_VERSION` if a later release wrote the database.
 *
 * @example
 * ```ts
 * await initServer({ dataDir: "vendor", url: "http://127.0.0.1:7400" });
 * const server = await startServer({ dataDir: "vendor" });
 * const { items } = await server.admin("GET /licenses");
 * await server.close();
 * ```
 */
export async function startServer(options: ServerOptions): Promise<Server> {
  const { startNode } = await import("./app/start.ts");
  const { node, url, close } = await startNode(await nodeOptions(options));
  return { url, admin: node.admin, close };
}

/**
 * Makes a client for the admin API of a server that runs elsewhere. Nothing is sent until the first call.
 *
 * @param options The server's `url`, an admin `token`, and any `network` settings, such as a proxy.
 * @returns A function that calls one route. See {@link AdminApi} for what a call throws.
 * @throws {LeaseholdError} `INVALID_SETTING` for a bad setting.
 *
 * @example
 * ```ts
 * const admin = connectAdmin({ url: "https://licensing.example.com", token });
 * const { id } = await admin("POST /licenses", { customer: "Acme", packages: ["pro"] });
 * await admin("POST /licenses/:key/renew", { key: id, days: 365 }, { idempotencyKey: "order-1042" });
 * ```
 */
export function connectAdmin(options: {
  url: string;
  token: string;
  settings?: SettingsInput;
}): AdminApi & AdminClient {
  return adminClient(httpTransport(resolveSettings(options.settings).network), options.url, options.token);
}

async function nodeOptions({ dataDir, settings, log }: ServerOptions): Promise<NodeOptions> {
  return { dataDir: resolve(dataDir), settings: (await loadConfig({ dataDir }, settings)).settings, log };
}
