import { readFileSync, writeFileSync } from "node:fs";
import type { RequestListener } from "node:http";
import { createServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { describe, expect, test, vi } from "vitest";
import { LeaseholdError } from "../../src/platform/errors.ts";
import { resolveSettings, type SettingsInput } from "../../src/platform/settings/index.ts";
import { httpTransport } from "../../src/transport/http.ts";
import { proxyFor } from "../../src/transport/proxy.ts";
import type { HttpRequest } from "../../src/transport/transport.ts";
import { Certificate, type Identity, serve, startProxy, startWebServer } from "../support/network.ts";
import { hasPrograms } from "../support/requirements.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const echo: RequestListener = async (request, response) =>
  response.end(JSON.stringify({ path: request.url, headers: request.headers, body: await text(request) }));

function post(
  url: string,
  network: SettingsInput["network"] = {},
  env = {},
  request: Partial<HttpRequest> = {},
) {
  const transport = httpTransport(resolveSettings({ network: { timeout: "60s", ...network } }).network, env);
  return transport({ method: "POST", url: `${url}/path?q=1`, body: "héllo", ...request });
}

async function expectEcho(reply: ReturnType<typeof post>) {
  const echoed = JSON.parse((await reply).body);
  expect(echoed).toMatchObject({ path: "/path?q=1", body: "héllo" });
  return echoed;
}

describe("without TLS", () => {
  test("a redirect is returned and not followed, and a reply over the limit is refused", async () => {
    const url = await startWebServer((_, response) =>
      response.writeHead(302, { location: "/next" }).end("x".repeat(100)),
    );
    expect(await post(url)).toMatchObject({ status: 302, headers: { location: "/next" } });
    await expect(post(url, {}, {}, { limit: 99 })).rejects.toMatchObject({ code: "BAD_REPLY" });
  });

  test("a reply that stalls or is truncated is an error", async () => {
    const trickling = await startWebServer((_, response) => response.write("a"));
    await expect(post(trickling, { timeout: "0.2s" })).rejects.toThrow(/did not answer in time/);
    const cut = await startWebServer((_, response) => response.write("a", () => response.destroy()));
    await expect(post(cut)).rejects.toMatchObject({ code: "SERVER_UNREACHABLE" });
  });

  test("aborting a request also closes its connection", async () => {
    const [abort, closed] = [new AbortController(), vi.fn()];
    const port = await serve(
      createServer((socket) => socket.on("close", closed).once("data", () => abort.abort())),
    );
    await expect(post(`https://127.0.0.1:${port}`, {}, {}, { signal: abort.signal })).rejects.toThrow();
    await expect.poll(() => closed).toHaveBeenCalled();
  });

  test("requests go through HTTP_PROXY, and missing credentials give PROXY_FAILED", async () => {
    const [url, proxy] = [await startWebServer(echo), await startProxy({ credentials: "till:secret" })];
    await expectEcho(post(url, {}, { http_proxy: `till:secret@${proxy.address}` }));
    expect(proxy.seen).toEqual([`POST ${url}/path?q=1`]);
    await expect(post(url, {}, { HTTP_PROXY: proxy.address })).rejects.toMatchObject({
      code: "PROXY_FAILED",
    });
  });
});

describe.runIf(hasPrograms("openssl"))("with TLS", () => {
  test("a proxy that inspects TLS works with its CA, and without it the error says so", async () => {
    const [vendor, company] = [new Certificate("Vendor"), new Certificate("Company")];
    const url = await startWebServer(echo, vendor.issue());
    const proxy = await startProxy({ inspector: await startWebServer(echo, company.issue()) });
    const env = { HTTPS_PROXY: `http://${proxy.address}` };
    await expectEcho(post(url, { ca_file: company.path }, env));
    for (const signedReply of [false, true]) {
      await expect(post(url, { ca_file: vendor.path }, env, { signedReply })).rejects.toMatchObject({
        code: "TLS_UNTRUSTED",
        remedy: expect.stringContaining("network.ca_file"),
      });
    }
    await expectEcho(post(url, { ca_file: vendor.path }, { ...env, NO_PROXY: "other.test, localhost" }));
    expect(proxy.seen).toHaveLength(3);
  });

  test.each(["http", "https"])(
    "credentials are sent to an %s proxy, and never to the server or into an error",
    async (scheme) => {
      const authority = new Certificate("Root");
      const url = await startWebServer(echo, authority.issue());
      const identity = scheme === "https" ? authority.issue() : undefined;
      const { address } = await startProxy({ credentials: "corp\\till:p@ss 100%", identity });
      const through = (credentials: string) =>
        post(url, { ca_file: authority.path, proxy: `${scheme}://${credentials}@${address}` });
      const { headers } = await expectEcho(through("corp%5Ctill:p%40ss%20100%"));
      expect(headers).not.toHaveProperty("proxy-authorization");
      const error = await through("till:hunter2").catch((thrown) => thrown);
      expect(error).toMatchObject({ code: "PROXY_FAILED", remedy: expect.stringContaining("credentials") });
      expect(JSON.stringify(error)).not.toContain("hunter2");
    },
  );

  test("the error names a proxy that refuses or does not answer", async () => {
    const url = await startWebServer(echo, new Certificate("Root").issue());
    const { address } = await startProxy({ refuse: 403 });
    await expect(post(url, {}, { HTTPS_PROXY: address })).rejects.toThrow(
      `proxy ${address}: it answered 403`,
    );
    const silent = `127.0.0.1:${await serve(createServer())}`;
    await expect(post(url, { timeout: "0.2s" }, { HTTPS_PROXY: silent })).rejects.toThrow(/proxy .* in time/);
  });

  // To a clock in 1970 every certificate is from the future, and to one in 2151 every certificate has expired.
  describe.each([
    ["behind", { from: "21900101000000Z" }],
    ["ahead", { until: "20010101000000Z" }],
  ])("on a clock that is far %s", (_, dates) => {
    test("only a request whose reply is signed goes through, directly or by proxy", async () => {
      const root = new Certificate("Root", { ...dates, extensions: "basicConstraints=CA:true" });
      const url = await startWebServer(echo, root.intermediate().issue(dates));
      for (const env of [{}, { HTTPS_PROXY: (await startProxy()).address }]) {
        await expectEcho(post(url, { ca_file: root.path }, env, { signedReply: true }));
        await expect(post(url, { ca_file: root.path }, env)).rejects.toMatchObject({
          remedy: expect.stringContaining("clock"),
        });
      }
    });

    test("nothing is sent to a certificate that has any other fault", async () => {
      const root = new Certificate("Root");
      const clientOnly = "subjectAltName=DNS:localhost\nextendedKeyUsage=clientAuth";
      const listener = vi.fn(echo);
      for (const identity of [
        new Certificate("Root").issue(dates),
        new Certificate("localhost", dates),
        root.issue({ ...dates, host: "other.test" }),
        root.issue({ host: "other.test" }),
        root.issue({ host: "other.test" }).issue(dates),
        root.issue({ ...dates, extensions: clientOnly }),
      ]) {
        const reply = post(
          await startWebServer(listener, identity),
          { ca_file: root.path },
          {},
          { signedReply: true },
        );
        await expect(reply).rejects.toMatchObject({ code: "TLS_UNTRUSTED" });
      }
      expect(listener).not.toHaveBeenCalled();
    });
  });

  describe("with an expired certificate", () => {
    const expired = { until: "20010101000000Z" };
    const authority = (more: string) => ({ extensions: `basicConstraints=critical,CA:true${more}` });
    const site = (more: string) => ({ ...expired, extensions: `subjectAltName=DNS:localhost\n${more}` });
    const through = async (identity: Identity, { path }: Certificate, listener = echo) =>
      post(await startWebServer(listener, identity), { ca_file: path }, {}, { signedReply: true });

    test("a typical public CA chain is accepted, and so is a trusted self-signed certificate", async () => {
      const signs = "\nkeyUsage=critical,keyCertSign,cRLSign";
      const root = new Certificate("Root", { ...authority(signs), digest: "sha1", key: "rsa:2048" });
      const issuer = root.issue(authority(`,pathlen:0${signs}\nextendedKeyUsage=serverAuth,clientAuth`));
      const usual = "basicConstraints=critical,CA:false\nkeyUsage=critical,digitalSignature\n1.2.3=ASN1:NULL";
      await expectEcho(through(issuer.issue(site(usual)), root));
      const alone = new Certificate("localhost", expired);
      await expectEcho(through(alone, alone));
    });

    test.each<[string, (root: Certificate) => Certificate]>([
      ["too long a path", (root) => root.issue(authority(",pathlen:0")).intermediate().issue(expired)],
      ["an unknown critical extension", (root) => root.issue(site("1.2.3=critical,ASN1:NULL"))],
      ["a key that is not for TLS", (root) => root.issue(site("keyUsage=cRLSign"))],
      ["a Netscape type that is not for servers", (root) => root.issue(site("nsCertType=email"))],
      ["an issuer that may not sign", (root) => root.issue(authority("\nkeyUsage=cRLSign")).issue(expired)],
      [
        "an issuer for other names",
        (root) => root.issue(authority("\nnameConstraints=permitted;DNS:other.test")).issue(expired),
      ],
      ["a weak signature", (root) => root.issue({ ...expired, digest: "sha1" })],
      ["a weak issuer", (root) => root.issue({ ...authority(""), key: "rsa:768" }).issue(expired)],
    ])("nothing is sent to a chain with %s", async (_, issue) => {
      const [root, listener] = [new Certificate("Root"), vi.fn(echo)];
      await expect(through(issue(root), root, listener)).rejects.toBeInstanceOf(LeaseholdError);
      expect(listener).not.toHaveBeenCalled();
    });

    test("a chain that is sent out of order, with a stray certificate, is accepted", async () => {
      const root = new Certificate("Root");
      const upper = root.intermediate();
      const lower = upper.intermediate();
      const leaf = lower.issue(expired);
      const sent = [leaf, new Certificate("Stray"), upper, lower].map(({ path }) =>
        readFileSync(path, "utf8"),
      );
      await expectEcho(through({ key: leaf.key, cert: sent.join("") }, root));
    });

    test("an intermediate certificate in the CA file is not trusted as a root", async () => {
      const issuer = new Certificate("Root").intermediate().intermediate();
      await expect(through(issuer.issue(expired), issuer)).rejects.toMatchObject({ code: "TLS_UNTRUSTED" });
    });
  });

  test("a CA file saved by Notepad is read, and one without a certificate is refused", async () => {
    const [root, ca_file] = [new Certificate("Root"), join(temporaryDirectory(), "ca.pem")];
    const url = await startWebServer(echo, root.issue());
    writeFileSync(ca_file, `\uFEFFOur CA:\r\n  ${root.cert.replaceAll("\n", " \r\n  ")}`, "utf16le");
    await expectEcho(post(url, { ca_file }));
    writeFileSync(ca_file, root.key);
    expect(() => post(url, { ca_file })).toThrow(/holds no certificate/);
    writeFileSync(ca_file, root.cert.replace(/\n.{8}/, "\n"));
    expect(() => post(url, { ca_file })).toThrow(/damaged/);
  });
});

test.each([
  ["*", "https://a.test", true],
  [".vendor.test", "https://licences.vendor.test", true],
  ["vendor.test", "https://notvendor.test", false],
  ["VENDOR.test:8443", "https://vendor.test:8443", true],
  ["vendor.test:8443", "https://vendor.test", false],
  ["192.0.2.0/24", "https://192.0.2.7", true],
  ["192.0.2.0/24", "https://198.51.100.7", false],
  ["::1", "https://[::1]", true],
])("NO_PROXY=%s exempts %s: %s", (NO_PROXY, url, exempt) => {
  const proxy = proxyFor(new URL(url), resolveSettings().network, {
    HTTPS_PROXY: "proxy.test:3128",
    NO_PROXY,
  });
  expect(proxy?.host).toBe(exempt ? undefined : "proxy.test:3128");
});

test.each(["#", "/", "?"])(
  "a proxy password with a bare %s is refused, and no part of it is shown",
  (mark) => {
    const env = { HTTPS_PROXY: `http://till:4711${mark}x@proxy.test:3128` };
    expect(() => proxyFor(new URL("https://a.test"), resolveSettings().network, env)).toThrow(
      /^HTTPS_PROXY is not an http:\/\/ or https:\/\/ URL.$/,
    );
  },
);
