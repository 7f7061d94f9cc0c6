import { createServer, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";

/** A real receiver on loopback. It answers 204 until `respond` is replaced. */
export async function startReceiver() {
  const server = createServer(async (request, response) => {
    const body = await text(request);
    receiver.messages.push({ headers: request.headers as Record<string, string>, body, ...JSON.parse(body) });
    receiver.respond(response);
  });
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => {
    server.close().closeAllConnections();
  });
  const receiver = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/hooks/private-path`,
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
