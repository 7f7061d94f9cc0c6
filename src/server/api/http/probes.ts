import { sql } from "kysely";
import type { Registry } from "prom-client";
import type { ServerNode } from "../../app/node.ts";
import { authenticate } from "../../auth/tokens.ts";
import { unavailable } from "../errors.ts";
import { json, type Route } from "../route.ts";
import type { Traffic } from "./traffic.ts";

/** What a load balancer and a monitor ask of one node. */
export function probeRoutes(node: ServerNode, traffic: Traffic): Route[] {
  let registry: Registry | undefined;
  return [
    {
      method: "GET",
      path: "/readyz",
      anonymous: true,
      needsClock: true,
      async handle({ db }) {
        if (traffic.stopping) throw unavailable("it is shutting down");
        await sql`select 1`.execute(db);
        return json({ status: "ready" });
      },
    },
    {
      method: "GET",
      path: "/metrics",
      async handle(context, request) {
        await authenticate(context, request);
        const { metricsOf } = await import("./metrics.ts");
        registry ??= metricsOf(node, traffic);
        return {
          status: 200,
          headers: { "content-type": registry.contentType },
          body: await registry.metrics(),
        };
      },
    },
  ];
}
