/**
 * Serves the metrics over HTTP. Import this file only if metrics are enabled, because prom-client adds to an idle
 * agent's memory.
 */
import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import type { Registry } from "prom-client";
import { SECOND } from "../../platform/duration.ts";
import { codeOf, LeaseholdError } from "../../platform/errors.ts";
import type { Address } from "../../platform/settings/kinds.ts";
import { createRegistry, type MetricSources } from "./registry.ts";

const MAX_CONNECTIONS = 32;
const TIMEOUT = 10 * SECOND;

export interface MetricsServer {
  port: number;
  close(): Promise<void>;
}

export async function serveMetrics({ host, port }: Address, sources: MetricSources): Promise<MetricsServer> {
  const registry = createRegistry(sources);
  const server = createServer((request, response) => {
    answer(registry, request, response).catch(() => response.destroy());
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.timeout = TIMEOUT;
  await once(server.listen(port, host), "listening").catch((cause: unknown) => {
    throw new LeaseholdError(
      "METRICS_UNAVAILABLE",
      `Could not serve metrics on ${host}:${port} (${codeOf(cause)}).`,
      {
        remedy: "Set agent.metrics_listen to a free port on an address of this machine.",
        cause,
      },
    );
  });
  // A failed accept loses only one scrape. Without a listener, the error event would crash the agent.
  server.on("error", () => undefined);
  return {
    port: (server.address() as AddressInfo).port,
    async close() {
      server.close().closeAllConnections();
      await once(server, "close");
    },
  };
}

async function answer(registry: Registry, request: IncomingMessage, response: ServerResponse): Promise<void> {
  if (request.url?.split("?")[0] !== "/metrics") response.writeHead(404).end();
  else if (request.method !== "GET" && request.method !== "HEAD")
    response.writeHead(405, { allow: "GET, HEAD" }).end();
  else response.writeHead(200, { "content-type": registry.contentType }).end(await registry.metrics());
}
