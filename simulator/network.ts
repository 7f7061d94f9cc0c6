import { DAY, MINUTE, SECOND } from "../src/platform/duration.ts";
import type { HttpRequest, HttpResponse, Transport } from "../src/transport/transport.ts";
import { UNREACHABLE } from "../test/support/machine.ts";
import type { Decision, Oracle } from "./oracle/machine.ts";
import { expectedDecision, parseRequest } from "./oracle/server.ts";
import { type Timeline, Violation } from "./timeline.ts";
import type { SimulatedVendor } from "./vendor.ts";

export const NETWORK_FAULTS = [
  "network outage",
  "captive portal",
  "refusing proxy",
  "lost replies",
  "late replies",
  "late requests",
  "duplicated requests",
  "replayed replies",
] as const;

const MAX_SKEW = 300 * SECOND;
const page = (status: number, body: string): HttpResponse => ({ status, headers: {}, body });

/**
 * The network between one machine and the server. It tells the oracle about each real reply that reaches the
 * machine.
 */
export class Network {
  fault: (typeof NETWORK_FAULTS)[number] | undefined;
  /** Called when a request with an acceptable timestamp has received its own reply. */
  onAnswer: () => void = () => undefined;
  readonly #name: string;
  readonly #timeline: Timeline;
  readonly #vendor: SimulatedVendor;
  readonly #oracle: Oracle;
  #recorded: HttpResponse[] = [];

  constructor(name: string, timeline: Timeline, vendor: SimulatedVendor, oracle: Oracle) {
    this.#name = name;
    this.#timeline = timeline;
    this.#vendor = vendor;
    this.#oracle = oracle;
  }

  get isHealthy(): boolean {
    return !this.#vendor.isDown && (this.fault === undefined || this.fault === "duplicated requests");
  }

  readonly transport: Transport = async (request) => {
    if (this.#vendor.isDown) return { ...page(503, ""), headers: { "retry-after": "3600" } };
    switch (this.fault) {
      case "network outage":
        return UNREACHABLE(request);
      case "captive portal":
        return page(200, "<html>Please sign in</html>");
      case "refusing proxy":
        return page(403, '{"error":"Forbidden","code":"LICENSE_REVOKED"}');
      case "replayed replies":
        return this.#timeline.pick(this.#recorded) ?? UNREACHABLE(request);
      case "late requests":
        if (request.url.includes("heartbeat")) this.#deliverLater(request);
        return UNREACHABLE(request);
      case "lost replies":
        await this.#serve(request);
        return UNREACHABLE(request);
      case "late replies": {
        const previous = this.#recorded.at(-1);
        await this.#serve(request);
        return previous ?? UNREACHABLE(request);
      }
      default:
        return this.#deliver(request);
    }
  };

  async #deliver(request: HttpRequest): Promise<HttpResponse> {
    const { response, timely, decision } = await this.#serve(request);
    // Only granted requests are duplicated. The server keeps no record of a machine that it refuses, so it may
    // refuse twice.
    const isDuplicated = this.fault === "duplicated requests" && decision?.run;
    if (isDuplicated && (await this.#vendor.node.transport(request)).status === 200) {
      this.#timeline.violation ??= new Violation(this.#name, "the server granted one request twice");
    }
    if (timely) this.onAnswer();
    if (decision) {
      this.#oracle.replyReceived(decision, this.#timeline.now);
      this.#timeline.record(this.#name, decision.run ? "told to run" : "told to stop", decision.key);
    }
    return response;
  }

  #deliverLater(request: HttpRequest): void {
    const delay = this.#timeline.randomDuration(SECOND, this.#timeline.pick([5 * MINUTE, DAY]));
    this.#timeline.after(delay, () => this.#serve(request, 0));
  }

  async #serve(
    request: HttpRequest,
    spent?: number,
  ): Promise<{ response: HttpResponse; timely: boolean; decision?: Decision }> {
    const { now } = this.#timeline;
    const call = parseRequest(request.url, request.body);
    this.#oracle.reported(call.key);
    const response = await this.#vendor.node.transport(request);
    this.#recorded = [...this.#recorded.slice(-7), response];
    const stamp = Number(request.headers["x-sentinel-timestamp"]) * SECOND;
    const timely = Math.abs(stamp - now) <= MAX_SKEW;
    // These responses are not decisions about the licence: a clock skew error, a request to activate again for
    // a machine that the server has no record of, and the refusal of a delayed request that a newer one
    // overtook.
    const { code } = response.status === 200 ? { code: "" } : JSON.parse(response.body);
    if (!timely || code === "UNKNOWN_MACHINE" || (spent !== undefined && code !== ""))
      return { response, timely };
    const decision = expectedDecision(
      this.#vendor.model,
      call,
      spent ?? this.#oracle.leastSpent(call.key),
      now,
    );
    return { response, timely, decision };
  }
}
