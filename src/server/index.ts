/** `leasehold/server`: run the vendor's server inside another program, or call the admin API of one. */
import { resolve } from "node:path";
import type { Log } from "../platform/log.ts";
import { loadConfig } from "../platform/settings/file.ts";
import { resolveSettings, type SettingsInput } from "../platform/settings/index.ts";
import { httpTransport } from "../transport/http.ts";
import { type AdminClient, adminClient } from "./api/admin/client.ts";
import type { Initialized } from "./app/directory.ts";
import type { NodeOptions } from "./app/node.ts";

export { LeaseholdError } from "../platform/errors.ts";
export type { AdminClient, Initialized };

export interface ServerOptions {
  dataDir: string;
  /** As in `leasehold.toml`, which they outrank: `{ server: { listen: "127.0.0.1:0" } }`. */
  settings?: SettingsInput;
  /** By default nothing is logged. */
  log?: Log;
}

export interface Server {
  /** Where it is listening. */
  readonly url: string;
  /** The admin API, as an owner and without a network. */
  readonly admin: AdminClient;
  /** Finishes the requests in hand, then closes the database. */
  close(): Promise<void>;
}

/** Does what `leasehold server init` does. `url` is where machines will reach the server. */
export async function initServer(options: ServerOptions & { url: string }): Promise<Initialized> {
  const { initialize } = await import("./app/initialize.ts");
  return initialize(await nodeOptions(options), options.url);
}

/** Does what `leasehold server start` does. */
export async function startServer(options: ServerOptions): Promise<Server> {
  const { startNode } = await import("./app/start.ts");
  const { node, url, close } = await startNode(await nodeOptions(options));
  return { url, admin: node.admin, close };
}

/** The admin API of a server that runs elsewhere. */
export function connectAdmin(options: { url: string; token: string; settings?: SettingsInput }): AdminClient {
  return adminClient(httpTransport(resolveSettings(options.settings).network), options.url, options.token);
}

async function nodeOptions({ dataDir, settings, log }: ServerOptions): Promise<NodeOptions> {
  return { dataDir: resolve(dataDir), settings: (await loadConfig({ dataDir }, settings)).settings, log };
}
