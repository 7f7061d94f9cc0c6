import { Counter, collectDefaultMetrics, Gauge, Registry } from "prom-client";
import type { Context } from "../../runtime/context.ts";
import type { Counters } from "../../runtime/counters.ts";
import type { Traffic } from "./traffic.ts";

const PREFIX = "leasehold_server_";

/** Everything is read at the scrape, so that a request pays for no more than its counts. */
export function metricsOf(context: Context, events: Counters, traffic: Traffic): Registry {
  const register = new Registry();
  collectDefaultMetrics({ register });

  const counter = (name: string, help: string, labelNames: [string, string], counts: Counters): Counter =>
    new Counter({
      name: PREFIX + name,
      help,
      labelNames,
      registers: [register],
      collect() {
        this.reset();
        for (const [first, second, count] of counts.entries()) this.labels(first, second).inc(count);
      },
    });
  const gauge = (name: string, help: string, read: () => Promise<number> | number): Gauge =>
    new Gauge({
      name: PREFIX + name,
      help,
      registers: [register],
      async collect() {
        this.set(await read());
      },
    });

  counter("requests_total", "Requests answered.", ["route", "status"], traffic.requests);
  counter("request_seconds_total", "Time spent answering.", ["route", "status"], traffic.seconds);
  counter("events_total", "What the server did, and how it went.", ["event", "outcome"], events);
  gauge("requests_in_flight", "Requests being answered.", () => traffic.inFlight);
  gauge("clock_doubted", "1 while the node does not believe its clock.", () =>
    context.installation.clockDoubt() ? 1 : 0,
  );
  for (const { name, help, read } of context.modules.flatMap((module) => module.gauges ?? [])) {
    gauge(name, help, () => read(context).catch(() => Number.NaN));
  }
  return register;
}
