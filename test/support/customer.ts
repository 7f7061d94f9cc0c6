/** A real agent process under a licence, and its vendor's server on loopback. Both end with the test. */
import { join } from "node:path";
import { startLeasehold } from "./background.ts";
import { type ChildOptions, leasehold, until } from "./child.ts";
import { FakeClock } from "./fake-clock.ts";
import { testServer } from "./server.ts";
import { temporaryDirectory } from "./temporary.ts";

export async function newCustomer() {
  const server = await testServer({ clock: new FakeClock(Date.now()) });
  const url = await server.listen();
  const { license_key } = await server.admin("POST", "/licenses", {
    customer: "Acme",
    packages: ["pro"],
    max_machines: 1,
  });
  const dataDir = join(temporaryDirectory(), "till");
  const run = (...args: string[]) => leasehold([...args, "--data-dir", dataDir, "--json"]);

  return {
    server,
    url,
    dataDir,
    licenseKey: license_key as string,
    /** Runs a command in the agent's data directory, with `--json`. */
    run,

    async startAgent(env: ChildOptions["env"] = {}) {
      const flags = ["--data-dir", dataDir, "--vendor", server.vendorFile, "--key", license_key];
      const agent = startLeasehold(["agent", "start", ...flags], {
        env: { LEASEHOLD_AGENT_SERVER_URL: url, ...env },
      });
      await agent.waitForOutput(/listening/);
      return agent;
    },

    /** Waits for the agent's verdict to have this reason, and returns its status. */
    statusOnce: (reason: string) =>
      until(`the reason ${reason}`, async () => {
        const { json } = await run("agent", "status");
        return json.reason === reason && json;
      }),
  };
}
