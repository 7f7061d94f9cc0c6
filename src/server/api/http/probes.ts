import { sql } from "kysely";
import type { Registry } from "prom-client";
import { authorize } from "../../auth/operation.ts";
import type { Context } from "../../runtime/context.ts";
import type { Counters } from "../../runtime/counters.ts";
import { authenticate } from "../admin/route.ts";
import { unavailable } from "../errors.ts";
import { json, type Route } from "../route.ts";
import type { Traffic } from "./traffic.ts";

/** What a load balancer and a monitor ask of one node. */
export function probeRoutes(server: Context, events: Counters, traffic: Traffic): Route[] {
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
        authorize(await authenticate(context, request), ["metrics:read"]);
        const { metricsOf } = await import("./metrics.ts");
        registry ??= metricsOf(server, events, traffic);
        return {
          status: 200,
          headers: { "content-type": registry.contentType },
          body: await registry.metrics(),
        };
      },
    },
  ];
}
