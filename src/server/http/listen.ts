import type { AddressInfo } from "node:net";
import Fastify from "fastify";
import type { Address } from "../../platform/settings/kinds.ts";
import { answer, JSON_TYPE, routesOf } from "../api/dispatch.ts";
import { DEFAULT_BODY_LIMIT, type Request } from "../api/route.ts";
import type { ServerNode } from "../node.ts";

export interface Listener {
  readonly url: string;
  close(): Promise<void>;
}

export async function listen({ context }: ServerNode, address: Address): Promise<Listener> {
  const app = Fastify({ routerOptions: { ignoreTrailingSlash: true, maxParamLength: 1024 } });
  app.removeAllContentTypeParsers();
  app.addContentTypeParser("*", { parseAs: "string" }, (_request, body, done) => done(null, body));
  app.get("/healthz", async () => ({ status: "ok" }));
  for (const route of routesOf(context)) {
    app.route<{ Params: Request["params"]; Querystring: Request["query"]; Body?: string }>({
      method: route.method,
      url: route.path,
      bodyLimit: route.bodyLimit ?? DEFAULT_BODY_LIMIT,
      async handler({ url, params, query, headers, body = "", ip, protocol }, response) {
        const path = url.split("?")[0] ?? url;
        const request = { method: route.method, path, params, query, headers, body };
        const reply = await answer(context, route, { ...request, address: ip, secure: protocol === "https" });
        return response
          .code(reply.status)
          .headers({ "content-type": JSON_TYPE, ...reply.headers })
          .send(reply.body);
      },
    });
  }
  await app.listen(address);
  return {
    url: `http://${address.host}:${(app.server.address() as AddressInfo).port}`,
    close: () => app.close(),
  };
}
