import { SECOND } from "../../platform/duration.ts";
import { type ErrorCode, LeaseholdError, messageOf } from "../../platform/errors.ts";
import type { Services } from "../runtime/context.ts";
import { isOutage } from "../store/open.ts";
import type { Store } from "../store/store.ts";
import { json, type Reply } from "./route.ts";

const STATUSES: Partial<Record<ErrorCode, number>> = {
  UNAUTHORIZED: 401,
  FORBIDDEN: 403,
  NOT_FOUND: 404,
  UNKNOWN_LICENSE: 404,
  UNKNOWN_MACHINE: 404,
  REQUEST_TIMEOUT: 408,
  CONFLICT: 409,
  REQUEST_TOO_LARGE: 413,
  IDEMPOTENCY_CONFLICT: 422,
  RATE_LIMITED: 429,
  INTERNAL: 500,
  WRONG_WRAPPING_KEY: 500,
  SERVER_NOT_INITIALIZED: 503,
  SERVER_UNAVAILABLE: 503,
};

const RETRY_AFTER_SECONDS = 30;

export function unavailable(why: string, remedy = "Try again later."): LeaseholdError {
  return new LeaseholdError("SERVER_UNAVAILABLE", `The server cannot answer now: ${why}.`, { remedy });
}

export function noSuchRoute(): LeaseholdError {
  return new LeaseholdError("NOT_FOUND", "The server has no such route.", {
    remedy: "Check the method and the path. The routes are listed at /api/v1/openapi.json.",
  });
}

export function tooLarge(limit: number): LeaseholdError {
  return new LeaseholdError("REQUEST_TOO_LARGE", `The request's body is over ${limit} bytes.`);
}

/** The reply for whatever was thrown. Only our own errors tell the caller their cause. */
export function errorReply(services: Services, thrown: unknown): Reply {
  const error = thrown instanceof LeaseholdError ? thrown : toPublicError(services, thrown);
  const declared = services.modules.find(({ statuses }) => statuses?.[error.code])?.statuses;
  const reply = json(error, STATUSES[error.code] ?? declared?.[error.code] ?? 400);
  if (reply.status === 401) return { ...reply, headers: { "www-authenticate": "Bearer" } };
  if (reply.status !== 429 && reply.status !== 503) return reply;
  return { ...reply, headers: { "retry-after": String(error.details?.retry_after ?? RETRY_AFTER_SECONDS) } };
}

/** An outage fails thousands of requests a second, and is logged now and then. */
const outageLoggedAt = new WeakMap<Store, number>();

function toPublicError({ log, clock, store }: Services, thrown: unknown): LeaseholdError {
  if (isOutage(thrown)) {
    if (clock.awake() - (outageLoggedAt.get(store) ?? Number.NEGATIVE_INFINITY) > 10 * SECOND) {
      outageLoggedAt.set(store, clock.awake());
      log("warn", "The database did not answer", { error: messageOf(thrown) });
    }
    return unavailable("its database does not answer");
  }
  log("error", "A request failed", { error: thrown instanceof Error ? thrown.stack : String(thrown) });
  return new LeaseholdError("INTERNAL", "The server failed. Its log has the cause.");
}
