/** Certificate authorities, web servers and proxies on loopback. They are removed when the test ends. */
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { type AddressInfo, connect, Server, type Socket } from "node:net";
import { join } from "node:path";
import { Worker } from "node:worker_threads";
import { onTestFinished, vi } from "vitest";
import { temporaryDirectory } from "./temporary.ts";

export interface Identity {
  key: string;
  /** The certificate, followed by the certificates of its issuers. */
  cert: string;
}

interface Terms {
  host?: string;
  /** As `20990101000000Z`. */
  from?: string;
  until?: string;
  extensions?: string;
  digest?: string;
  /** As `openssl req -newkey` takes it. */
  key?: string;
}

const AUTHORITY = "basicConstraints=critical,CA:true";
const CONFIG = `[ca]
default_ca=own
[own]
database=index
new_certs_dir=.
rand_serial=yes
default_md=sha256
policy=any
[any]
commonName=supplied`;

export class Certificate implements Identity {
  readonly #directory = temporaryDirectory();
  readonly path = join(this.#directory, "cert.pem");
  readonly key: string;
  readonly cert: string;

  /** Without `issuer`, the certificate is self-signed, and by default a root authority. */
  constructor(name: string, terms: Terms = { extensions: AUTHORITY }, issuer?: Certificate, chain = "") {
    const { host = "localhost", from = "20000101000000Z", until = "22000101000000Z" } = terms;
    const { extensions = `subjectAltName=DNS:${host},IP:127.0.0.1` } = terms;
    const { digest = "sha256", key = "ec -pkeyopt ec_paramgen_curve:P-256" } = terms;
    const cwd = this.#directory;
    const openssl = (command: string, ...args: string[]) =>
      execFileSync("openssl", [...command.split(" "), ...args], { cwd, stdio: "pipe" });
    for (const [file, text] of Object.entries({ config: CONFIG, index: "", extensions })) {
      writeFileSync(join(cwd, file), text);
    }
    openssl(`req -newkey ${key} -nodes -keyout key.pem -out csr -subj`, `/CN=${name}`);
    const signer = issuer
      ? ["-cert", issuer.path, "-keyfile", join(issuer.#directory, "key.pem")]
      : ["-selfsign", "-keyfile", "key.pem"];
    const dates = `-md ${digest} -startdate ${from} -enddate ${until}`;
    openssl(`ca -batch -notext -config config -extfile extensions ${dates} -in csr -out cert.pem`, ...signer);
    this.key = readFileSync(join(cwd, "key.pem"), "utf8");
    this.cert = readFileSync(this.path, "utf8") + chain;
  }

  issue(terms: Terms = {}): Certificate {
    return new Certificate(`site ${Math.random()}`, terms, this, this.cert);
  }

  intermediate(): Certificate {
    return this.issue({ extensions: AUTHORITY });
  }
}

const CONGESTED = `
  const { parentPort, workerData: { host, port, target, gate } } = require("node:worker_threads");
  const net = require("node:net");
  const server = net.createServer((socket) => {
    const onward = net.connect(target, "127.0.0.1").on("error", () => socket.destroy());
    socket.on("error", () => onward.destroy()).pipe(onward).pipe(socket);
  });
  server.listen({ host, port, backlog: 1 }, () => {
    parentPort.postMessage(server.address().port);
    Atomics.wait(gate, 0, 0);
  });`;

/**
 * Listens with a full queue, so that Linux ignores each attempt to connect, as a broken route does. After `open`,
 * the client's next retransmission succeeds, and the connection is forwarded to the port `target`.
 */
export async function startCongested(host: string, target: number, port = 0) {
  const gate = new Int32Array(new SharedArrayBuffer(4));
  const worker = new Worker(CONGESTED, { eval: true, workerData: { host, port, target, gate } });
  const [bound] = await once(worker, "message");
  const queued = [connect(bound, host), connect(bound, host)];
  await Promise.all(
    queued.map((socket) =>
      once(
        socket.on("error", () => undefined),
        "connect",
      ),
    ),
  );
  onTestFinished(async () => {
    for (const socket of queued) socket.destroy();
    await worker.terminate();
  });
  const open = () => {
    Atomics.store(gate, 0, 1);
    Atomics.notify(gate, 0);
  };
  return { port: bound as number, open };
}

/** Listens on loopback until the test ends, and returns the port. */
export async function serve(server: Server, host = "127.0.0.1", port = 0): Promise<number> {
  const sockets = new Set<Socket>();
  server.on("connection", (socket) => sockets.add(socket.on("error", () => undefined)));
  await new Promise<void>((resolve) => server.listen(port, host, resolve));
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return (server.address() as AddressInfo).port;
}

/** Makes `listen` fail under `directory` for the rest of the test, as on a file system without Unix sockets. */
export function failSocketsIn(directory: string, code: string): void {
  const { listen } = Server.prototype;
  const spy = vi.spyOn(Server.prototype, "listen").mockImplementation(function (this: Server, ...args) {
    if (!(args[0] as { path?: string })?.path?.startsWith(directory)) return listen.apply(this, args);
    process.nextTick(() => this.emit("error", Object.assign(new Error(code), { code, syscall: "listen" })));
    return this;
  });
  onTestFinished(() => spy.mockRestore());
}

function webServer(listener: http.RequestListener, identity?: Identity): http.Server {
  return identity
    ? https.createServer({ key: identity.key, cert: identity.cert, ciphers: "DEFAULT@SECLEVEL=0" }, listener)
    : http.createServer(listener);
}

/** Starts a web server and returns its URL. */
export async function startWebServer(listener: http.RequestListener, identity?: Identity): Promise<string> {
  return `${identity ? "https" : "http"}://localhost:${await serve(webServer(listener, identity))}`;
}

/** Passes requests on, in plain HTTP, to a port on loopback. */
export function forwardTo(port: number | string): http.RequestListener {
  return (request, response) => {
    const { method, headers, url = "" } = request;
    const path = url.replace(/^http:\/\/[^/]+/, "");
    const onward = http.request({ host: "127.0.0.1", port, method, path, headers, agent: false }, (reply) =>
      reply.pipe(response.writeHead(reply.statusCode ?? 502, reply.headers)),
    );
    request.pipe(onward.on("error", () => response.writeHead(502).end()));
  };
}

interface ProxyOptions {
  /** As `user:password`. */
  credentials?: string;
  /** Refuses everything with this status. */
  refuse?: number;
  /** The proxy itself speaks TLS. */
  identity?: Identity;
  /** Connects every tunnel to this URL instead of its target, as a proxy that inspects TLS does. */
  inspector?: string;
}

/** Starts a proxy. It ignores the host in a request, and connects to the requested port on loopback. */
export async function startProxy({ credentials, refuse, identity, inspector }: ProxyOptions = {}) {
  const seen: string[] = [];
  const expected = credentials && `Basic ${Buffer.from(credentials).toString("base64")}`;
  const refusalOf = ({ method, url, headers }: http.IncomingMessage) => {
    seen.push(`${method} ${url}`);
    return refuse ?? (expected && headers["proxy-authorization"] !== expected ? 407 : undefined);
  };
  const server = webServer((request, response) => {
    const status = refusalOf(request);
    if (status) response.writeHead(status).end();
    else forwardTo(new URL(request.url ?? "").port)(request, response);
  }, identity);
  server.on("connect", (request, client) => {
    const status = refusalOf(request);
    if (status) return void client.end(`HTTP/1.1 ${status} Refused\r\n\r\n`);
    const site = connect(Number(new URL(inspector ?? `https://${request.url}`).port), "127.0.0.1");
    client.write("HTTP/1.1 200 Connected\r\n\r\n");
    client
      .on("error", () => site.destroy())
      .pipe(site.on("error", () => client.destroy()))
      .pipe(client);
  });
  return { address: `127.0.0.1:${await serve(server)}`, seen };
}
