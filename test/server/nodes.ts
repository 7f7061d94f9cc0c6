/** Server nodes that are real processes. */
import { systemClock } from "../../src/platform/clock.ts";
import { resolveSettings } from "../../src/platform/settings/index.ts";
import { loadVendor } from "../../src/protocol/vendor.ts";
import { adminClient } from "../../src/server/api/admin/client.ts";
import { httpTransport } from "../../src/transport/http.ts";
import type { Transport } from "../../src/transport/transport.ts";
import { startLeasehold } from "../support/background.ts";
import { type Child, leaseholdJson } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";

export const http = httpTransport(resolveSettings({ network: { timeout: "60s" } }).network);

export async function connectToNode(child: Child) {
  const [url] = await child.waitForOutput(/http:\/\/127.0.0.1:\d+/);
  const transport: Transport = (request) =>
    http({ ...request, url: request.url.replace(/^\w+:\/\/[^/]+/, url) });
  const status = async (path: string) => (await http({ method: "GET", url: url + path })).status;
  return { child, url, transport, status };
}

export function startNode(dataDir: string, env: Record<string, string>) {
  return connectToNode(
    startLeasehold(["server", "start", "--data-dir", dataDir, "--listen", "127.0.0.1:0"], { env }),
  );
}

/** A new server with two nodes. Machines made with `balanced` reach the nodes in turns. */
export async function startCluster(databaseUrl: string) {
  const [dataDir, env] = [temporaryDirectory(), { LEASEHOLD_SERVER_DATABASE_URL: databaseUrl }];
  const made = await leaseholdJson(["server", "init", "--data-dir", dataDir, "--url", "http://lb.test"], {
    env,
  });
  const nodes = await Promise.all([startNode(dataDir, env), startNode(dataDir, env)]);
  const admin = adminClient(http, nodes[1].url, made.admin_token);
  const through = (transport: Transport) => ({
    transport,
    clock: systemClock,
    vendor: loadVendor(made.vendor_file),
  });
  let turn = 0;
  return {
    nodes,
    admin,
    through,
    balanced: through((request) => nodes[turn++ % 2].transport(request)),
    issue: async (max_machines: number) =>
      (await admin("POST /licenses", { customer: "Acme", packages: ["pro"], max_machines })).license_key,
  };
}
