import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { LeaseholdError, messageOf } from "../../platform/errors.ts";
import type { Address } from "../../platform/settings/kinds.ts";

/** Each reader holds an open file and about two chunks of memory. */
const MAX_CONNECTIONS = 256;

export interface FileServer {
  url: string;
  loopback: boolean;
  close(): Promise<void>;
}

export async function serve(handler: RequestListener, { host, port }: Address): Promise<FileServer> {
  const server = createServer({ headersTimeout: 10_000 }, handler);
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen(port, host), "listening").catch((cause: unknown) => {
    throw new LeaseholdError("IO_FAILED", `Could not listen on ${host}:${port}: ${messageOf(cause)}`, {
      remedy: "Choose another address with --listen.",
      cause,
    });
  });
  const bound = server.address() as AddressInfo;
  return {
    url: `http://${bound.family === "IPv6" ? `[${bound.address}]` : bound.address}:${bound.port}`,
    loopback: /^(127\.|::1$)/.test(bound.address),
    async close() {
      server.close().closeAllConnections();
      await once(server, "close");
    },
  };
}
