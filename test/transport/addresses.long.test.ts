import dns from "node:dns";
import { createServer, isIP } from "node:net";
import { networkInterfaces } from "node:os";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { resolveSettings } from "../../src/platform/settings/index.ts";
import { httpTransport } from "../../src/transport/http.ts";
import { freePort } from "../support/child.ts";
import { serve, startCongested, startProxy, startWebServer } from "../support/network.ts";
import { available } from "../support/requirements.ts";

const [V4, V6] = ["127.0.0.1", "::1"];
const hasIpv6 = Object.values(networkInterfaces()).some((each) =>
  each?.some(({ address }) => address === V6),
);

/** Gives the name `dual.test` these addresses, in this order. */
function resolveTo(...addresses: string[]): void {
  const { lookup } = dns;
  const found = addresses.map((address) => ({ address, family: isIP(address) }));
  const spy = vi
    .spyOn(dns, "lookup")
    .mockImplementation((host, ...rest) =>
      host === "dual.test" ? process.nextTick(rest.at(-1), null, found) : lookup(host, ...rest),
    );
  onTestFinished(() => spy.mockRestore());
}

function getter(network: object = {}) {
  const transport = httpTransport(resolveSettings({ network: { timeout: "20s", ...network } }).network, {});
  return async (url: string) => (await transport({ method: "GET", url })).body;
}

async function startSite(): Promise<number> {
  return Number(new URL(await startWebServer((_, response) => response.end("hello"))).port);
}

describe.runIf(available("Linux with IPv6 on loopback", process.platform === "linux" && hasIpv6))(
  "a host with A and AAAA records",
  () => {
    test.each([
      { working: V4, broken: V6, order: [V4, V6], to: "server" },
      { working: V4, broken: V6, order: [V6, V4], to: "server" },
      { working: V6, broken: V4, order: [V6, V4], to: "server" },
      { working: V4, broken: V6, order: [V4, V6], to: "proxy" },
    ])(
      "is reached as a $to over a slow link to $working, when $broken is broken and the order is $order",
      async ({ working, broken, order, to }) => {
        const site = await startSite();
        const target = to === "proxy" ? Number((await startProxy()).address.split(":")[1]) : site;
        const { port, open } = await startCongested(working, target);
        await startCongested(broken, target, port);
        resolveTo(...order);
        const dual = `http://dual.test:${port}`;
        const reply = to === "proxy" ? getter({ proxy: dual })(`http://${V4}:${site}`) : getter()(dual);
        setTimeout(open, 600);
        expect(await reply).toBe("hello");
      },
    );

    test("is reached at its other address after one has accepted a connection and then failed", async () => {
      const port = await startSite();
      await serve(
        createServer((socket) => socket.once("data", () => socket.destroy())),
        V6,
        port,
      );
      resolveTo(V6, V4);
      const get = getter();
      await expect(get(`http://dual.test:${port}`)).rejects.toThrow(/the connection was cut/);
      expect(await get(`http://dual.test:${port}`)).toBe("hello");
    });

    test("gives an error that names the cause when every address fails", async () => {
      resolveTo(V6, V4);
      await expect(getter()(`http://dual.test:${await freePort()}`)).rejects.toThrow(
        /connection was refused/,
      );
      const { port } = await startCongested(V4, 0);
      await expect(getter({ timeout: "0.5s" })(`http://dual.test:${port}`)).rejects.toThrow(/in time/);
    });
  },
);
