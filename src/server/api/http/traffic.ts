import { SECOND } from "../../../platform/duration.ts";
import type { LeaseholdError } from "../../../platform/errors.ts";
import type { Services } from "../../runtime/context.ts";
import { Counters } from "../../runtime/counters.ts";
import { unavailable } from "../errors.ts";
import { DEFAULT_BODY_LIMIT, type Reply } from "../route.ts";
import { type Caller, RateLimit } from "./rate-limit.ts";

/** Two of the largest imports. Without a limit, a client that times out and retries could exhaust the memory. */
const MAX_UPLOAD_BYTES = 100 * 1024 * 1024;

/** Decides which requests a node takes on, and counts them. */
export class Traffic {
  readonly requests = new Counters();
  readonly seconds = new Counters();
  inFlight = 0;
  stopping = false;
  #uploadBytes = 0;
  readonly #rateLimit: RateLimit;
  readonly #maxInFlight: number;

  constructor({ clock, settings }: Services) {
    this.#rateLimit = new RateLimit(clock, settings.server.rate_limit);
    this.#maxInFlight = settings.server.max_in_flight;
  }

  /** Why the request is turned away, if it is. This costs no query and no signature. */
  rejectionOf(caller: Caller | undefined): LeaseholdError | undefined {
    if (this.inFlight >= this.#maxInFlight) return unavailable("it is overloaded");
    return caller && this.#rateLimit.check(caller);
  }

  /** A request counts from when all of it has arrived, so that stalled ones cannot crowd out the rest. */
  async track(route: string, bodyLength: number, work: () => Promise<Reply>): Promise<Reply> {
    const upload = bodyLength > DEFAULT_BODY_LIMIT ? bodyLength : 0;
    if (this.#uploadBytes + upload > MAX_UPLOAD_BYTES)
      throw unavailable("it is working on other large uploads");
    this.#uploadBytes += upload;
    const started = performance.now();
    this.inFlight++;
    try {
      const reply = await work();
      this.seconds.add(route, String(reply.status), (performance.now() - started) / SECOND);
      return reply;
    } finally {
      this.inFlight--;
      this.#uploadBytes -= upload;
    }
  }

  recordReply(route: string, caller: Caller | undefined, status: number): void {
    this.requests.add(route, String(status));
    if (caller) this.#rateLimit.record(caller, status);
  }
}
