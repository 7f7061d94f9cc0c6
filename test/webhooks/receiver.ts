import { createServer, type RequestListener, type ServerResponse } from "node:http";
import { createServer as createTlsServer } from "node:https";
import { text } from "node:stream/consumers";
import { serve } from "../support/network.ts";

/** A real receiver on loopback, with HTTPS if it is given a certificate. It answers 204 until `respond` is replaced. */
export async function startReceiver(tls?: { key: string; cert: string }) {
  const listener: RequestListener = async (request, response) => {
    const body = await text(request);
    receiver.messages.push({ headers: request.headers as Record<string, string>, body, ...JSON.parse(body) });
    receiver.respond(response);
  };
  const port = await serve(
    tls ? createTlsServer({ key: tls.key, cert: tls.cert }, listener) : createServer(listener),
  );
  const receiver = {
    url: `${tls ? "https" : "http"}://127.0.0.1:${port}/hooks/private-path`,
    messages: [] as {
      headers: Record<string, string>;
      body: string;
      type: string;
      data: { target: string };
    }[],
    respond: (response: ServerResponse): unknown => response.writeHead(204).end(),
    answer(status: number, headers = {}) {
      receiver.respond = (response) => response.writeHead(status, headers).end("an internal page");
    },
  };
  return receiver;
}
