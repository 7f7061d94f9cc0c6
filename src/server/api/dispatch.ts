import { parse as parseQuery } from "node:querystring";
import { LeaseholdError } from "../../platform/errors.ts";
import type { Transport } from "../../transport/transport.ts";
import { CLOCK_REMEDY } from "../runtime/clock-guard.ts";
import type { Context } from "../runtime/context.ts";
import { errorReply, noSuchRoute, tooLarge, unavailable } from "./errors.ts";
import { DEFAULT_BODY_LIMIT, type Reply, type Request, type Route } from "./route.ts";

export const JSON_TYPE = "application/json; charset=utf-8";

export function routesOf({ modules }: Context): Route[] {
  return modules.flatMap((subject) => subject.routes ?? []);
}

/** Never throws. */
export async function handleRequest(context: Context, route: Route, request: Request): Promise<Reply> {
  try {
    await context.installation.refresh();
    const doubt = route.needsClock && context.installation.clockDoubt();
    if (doubt) throw unavailable(doubt, request.local ? CLOCK_REMEDY : undefined);
    return await route.handle(context, request);
  } catch (error) {
    return errorReply(context, error);
  }
}

/** The server's routes without a network. With `local`, the caller is an owner and needs no token. */
export function inProcessTransport(context: Context, local: boolean): Transport {
  // As over HTTP, a fixed segment outranks a parameter, and that outranks a wildcard.
  const rank = ({ path }: Route): number => (path.endsWith("*") ? 100 : path.split(":").length);
  const table = routesOf(context)
    .sort((a, b) => rank(a) - rank(b))
    .map((route) => ({ route, pattern: patternOf(route.path) }));

  const dispatch = async (request: Omit<Request, "params">): Promise<Reply> => {
    for (const { route, pattern } of table) {
      const match = route.method === request.method && pattern.exec(request.path);
      if (!match) continue;
      const limit = route.bodyLimit ?? DEFAULT_BODY_LIMIT;
      if (Buffer.byteLength(request.body) > limit) throw tooLarge(limit);
      return handleRequest(context, route, { ...request, params: paramsOf(match) });
    }
    throw noSuchRoute();
  };

  return async ({ method, url, headers = {}, body = "" }) => {
    const { pathname, search, protocol } = new URL(url);
    const reply = await dispatch({
      method,
      path: pathname,
      query: parseQuery(search.slice(1)),
      headers: Object.fromEntries(
        Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]),
      ),
      body,
      address: "127.0.0.1",
      secure: protocol === "https:",
      local,
    }).catch((error: unknown) => errorReply(context, error));
    return {
      ...reply,
      headers: { "content-type": JSON_TYPE, ...reply.headers },
      body: reply.body.toString(),
    };
  };
}

function patternOf(path: string): RegExp {
  const source = path
    .replace(/\/$/, "")
    .replaceAll(".", "\\.")
    .replace(/:(\w+)/g, "(?<$1>[^/]+)")
    .replace(/\*$/, "(?<rest>.*)");
  return new RegExp(`^${source}/?$`);
}

function paramsOf({ groups = {} }: RegExpExecArray): Request["params"] {
  try {
    return Object.fromEntries(
      Object.entries(groups).map(([name, value]) => [
        name === "rest" ? "*" : name,
        decodeURIComponent(value),
      ]),
    );
  } catch {
    throw new LeaseholdError("BAD_REQUEST", "The path is not properly percent-encoded.");
  }
}
