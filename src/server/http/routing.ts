import type { FastifyInstance, FastifyReply, FastifyRequest } from "fastify";
import { REQUEST_HEADERS } from "../../protocol/signed-request.ts";
import { answer, JSON_TYPE } from "../api/dispatch.ts";
import { noSuchRoute, refusal } from "../api/refusal.ts";
import { DEFAULT_BODY_LIMIT, header, json, type Reply, type Request, type Route } from "../api/route.ts";
import type { Context } from "../context.ts";
import { explain } from "./faults.ts";
import type { Caller } from "./rate-limit.ts";
import type { Traffic } from "./traffic.ts";

const HEADERS = {
  "content-type": JSON_TYPE,
  "cache-control": "no-store",
  "x-content-type-options": "nosniff",
};

export function send(response: FastifyReply, { status, headers, body }: Reply): void {
  response.code(status).headers(HEADERS);
  if (headers) response.headers(headers);
  response.send(body);
}

/** Mounts the routes, behind the node's admission. */
export function mount(app: FastifyInstance, context: Context, traffic: Traffic, routes: Route[]): void {
  const conclude = (name: string, caller: Caller | undefined, response: FastifyReply, reply: Reply): void => {
    traffic.answered(name, caller, reply.status);
    if (traffic.stopping) response.header("connection", "close");
    send(response, reply);
  };

  // Signatures and idempotency keys are over the body as sent, whatever type it claims.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser("*", { parseAs: "buffer" }, (_request, body, done) => done(null, body.toString()));
  app.setNotFoundHandler((incoming, response) => {
    const caller = callerOf(incoming);
    conclude("none", caller, response, refusal(context, traffic.objection(caller) ?? noSuchRoute()));
  });
  app.setErrorHandler<Parameters<typeof explain>[0]>((error, incoming, response) => {
    const name = incoming.is404 ? "none" : `${incoming.method} ${incoming.routeOptions.url}`;
    conclude(name, callerOf(incoming), response, refusal(context, explain(error, incoming)));
  });

  // Alive is all that it says: restarting a node mends neither its database nor its load.
  app.get("/healthz", (_incoming, response) => send(response, json({ status: "ok" })));

  for (const route of routes) {
    const name = `${route.method} ${route.path}`;
    const bodyLimit = route.bodyLimit ?? DEFAULT_BODY_LIMIT;
    const screen = async (incoming: FastifyRequest): Promise<void> => {
      const objection = traffic.objection(callerOf(incoming));
      if (objection) throw objection;
      await route.screen?.(context, requestOf(route, incoming));
    };
    app.route({
      method: route.method,
      url: route.path,
      bodyLimit,
      onRequest: route.screen && bodyLimit > DEFAULT_BODY_LIMIT ? [screen] : [],
      handler(incoming, response) {
        const caller = route.anonymous ? undefined : callerOf(incoming);
        const objection = traffic.objection(caller);
        if (objection) return conclude(name, caller, response, refusal(context, objection));
        traffic
          .carry(name, () => answer(context, route, requestOf(route, incoming)))
          .then((reply) => conclude(name, caller, response, reply))
          .catch((error: unknown) => response.send(error));
      },
    });
  }
}

function callerOf(incoming: FastifyRequest): Caller {
  const { authorization, cookie } = incoming.headers;
  return {
    address: incoming.ip ?? "",
    claim: header(incoming, REQUEST_HEADERS.machineId) ?? authorization ?? cookie,
  };
}

function requestOf({ method }: Route, incoming: FastifyRequest): Request {
  const { url, headers } = incoming;
  const queryAt = url.indexOf("?");
  return {
    method,
    path: queryAt < 0 ? url : url.slice(0, queryAt),
    params: incoming.params as Request["params"],
    query: incoming.query as Request["query"],
    headers,
    body: (incoming.body as string | undefined) ?? "",
    address: incoming.ip ?? "",
    secure: incoming.protocol === "https",
  };
}
