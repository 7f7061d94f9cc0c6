import type { IncomingMessage } from "node:http";
import { LeaseholdError } from "../platform/errors.ts";
import type { Settings } from "../platform/settings/index.ts";
import { readTextFile } from "../platform/text.ts";
import { explainFailure } from "./failure.ts";
import { proxyFor } from "./proxy.ts";
import type { HttpRequest, HttpResponse, Transport } from "./transport.ts";

const DEFAULT_LIMIT = 1024 * 1024;

interface Route {
  signal: AbortSignal;
  ca: string[] | undefined;
}

/** The real network. Each request has a connection of its own: they are minutes apart, and idle ones go stale. */
export function httpTransport(
  settings: Settings["network"],
  env: NodeJS.ProcessEnv = process.env,
): Transport {
  const privateCa = settings.ca_file && readCertificates(settings.ca_file);
  return async (request) => {
    const url = new URL(request.url);
    const proxy = proxyFor(url, settings, env);
    const abort = new AbortController();
    const cancel = (): void => abort.abort();
    const timer = setTimeout(cancel, settings.timeout);
    request.signal?.addEventListener("abort", cancel);
    try {
      request.signal?.throwIfAborted();
      const ca = privateCa ? [...(await import("node:tls")).rootCertificates, privateCa] : undefined;
      const route = { signal: abort.signal, ca };
      return await (proxy ? sendThrough(proxy, request, route) : sendDirectly(url, request, route));
    } catch (error) {
      throw explainFailure(error, url, proxy, abort.signal.aborted);
    } finally {
      clearTimeout(timer);
      request.signal?.removeEventListener("abort", cancel);
    }
  };
}

function readCertificates(path: string): string {
  const text = readTextFile(path, "CA file", 4 * 1024 * 1024);
  if (text.includes("-----BEGIN CERTIFICATE-----")) return text.replace(/\r\n?/g, "\n");
  throw new LeaseholdError("INVALID_SETTING", `The CA file ${path} holds no certificate in PEM form.`, {
    remedy: "Convert a binary certificate with: openssl x509 -inform der -in FILE -out ca.pem",
  });
}

async function sendDirectly(url: URL, request: HttpRequest, route: Route): Promise<HttpResponse> {
  // Not `import`, which would load the whole of fetch along with node:http.
  const client = process.getBuiltinModule(url.protocol === "https:" ? "node:https" : "node:http");
  const { method, headers, body } = request;
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    client
      .request(url, { method, headers, agent: false, ...route }, resolve)
      .on("error", reject)
      .end(body);
  });
  return {
    status: response.statusCode ?? 0,
    headers: response.headers,
    body: await readBody(response, request),
  };
}

async function sendThrough(proxy: URL, request: HttpRequest, { signal, ca }: Route): Promise<HttpResponse> {
  // Loaded only here, because it takes more memory than the rest of the agent.
  const undici = await import("undici");
  const { url, method, headers, body } = request;
  const credentials = Buffer.from(`${unescapeUrl(proxy.username)}:${unescapeUrl(proxy.password)}`);
  const dispatcher = new undici.ProxyAgent({
    uri: proxy.origin,
    token: proxy.username ? `Basic ${credentials.toString("base64")}` : undefined,
    // Proxies commonly allow tunnels to port 443 only, so plain HTTP is forwarded instead.
    proxyTunnel: url.startsWith("https:"),
    requestTls: { ca },
    proxyTls: { ca },
  });
  // A request does not heed its signal while the tunnel is still being opened.
  signal.addEventListener("abort", () => void dispatcher.destroy());
  try {
    signal.throwIfAborted();
    const response = await undici.request(url, { method, headers, body, dispatcher });
    return {
      status: response.statusCode,
      headers: response.headers,
      body: await readBody(response.body, request),
    };
  } finally {
    await dispatcher.destroy();
  }
}

/** Unlike `decodeURIComponent`, it takes a password with a bare percent sign. */
function unescapeUrl(text: string): string {
  return process.getBuiltinModule("node:querystring").unescape(text);
}

async function readBody(
  stream: AsyncIterable<Buffer>,
  { limit = DEFAULT_LIMIT }: HttpRequest,
): Promise<string> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of stream) {
    length += chunk.length;
    if (length > limit) throw new LeaseholdError("BAD_REPLY", `The reply is over ${limit} bytes.`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}
