import { expect, test } from "vitest";
import { newCustomer } from "../support/customer.ts";
import { Certificate, forwardTo, startProxy, startWebServer } from "../support/network.ts";
import { hasPrograms } from "../support/requirements.ts";

test.runIf(hasPrograms("openssl"))(
  "an agent activates through a proxy that inspects TLS, even if its clock says that the certificate is not valid yet",
  async () => {
    const { url, startAgent, statusOnce } = await newCustomer();
    const company = new Certificate("Company");
    const inspector = await startWebServer(
      forwardTo(new URL(url).port),
      company.issue({ from: "21900101000000Z" }),
    );
    const proxy = await startProxy({ inspector, credentials: "till:hunter2" });
    const env = {
      LEASEHOLD_AGENT_SERVER_URL: inspector,
      HTTPS_PROXY: `http://till:hunter2@${proxy.address}`,
    };

    const untrusting = await startAgent(env);
    expect((await statusOnce("not_activated")).last_error).toMatchObject({
      code: "TLS_UNTRUSTED",
      remedy: expect.stringContaining("network.ca_file"),
    });
    await untrusting.stop();
    await startAgent({ ...env, LEASEHOLD_NETWORK_CA_FILE: company.path });
    await statusOnce("valid");
    expect(proxy.seen).toContain(`CONNECT ${new URL(inspector).host}`);
    expect(untrusting.stderr).not.toContain("hunter2");
  },
);
