import { LeaseholdError } from "../platform/errors.ts";
import type { JsonObject } from "../platform/json.ts";
import { type Mode, REASONS, type Reason } from "../protocol/verdict.ts";

export const NOT_LICENSED_STATUS = 2;

/** The reasons that a client finds for itself. */
type OwnReason = "agent_unreachable" | "bad_reply" | "unproven";

/** Whether a package may run. A yes has been checked against the vendor's signature. */
export interface Answer {
  package: string;
  /** False when there was no reply that could be trusted. */
  ok: boolean;
  licensed: boolean;
  /** Absent unless `ok`. */
  mode?: Mode;
  /** `valid`, or a stable word. A later agent may add words. */
  reason: Reason | OwnReason | (string & {});
  /** The reason as a sentence for the customer, and what they can do about it. */
  message: string;
  remedy?: string;
  /** Unix seconds at which a yes turns to no if the server is never reached again; otherwise 0. */
  valid_until: number;
  /** The package's last day, as `YYYY-MM-DD`. Empty where there is no licence. */
  expiry_date: string;
  /** As the vendor signed them. Empty for a no. */
  features: JsonObject;
  /** The agent's time, in Unix seconds. 0 unless `ok`. */
  ts: number;
}

export function messageFor(reason: string): string {
  return Object.hasOwn(REASONS, reason) ? REASONS[reason as Reason] : `The agent refuses: ${reason}.`;
}

/** The no that stands in for a reply that did not come, or does not hold. */
export function failedAnswer(name: string, reason: string, message: string, remedy?: string): Answer {
  const nothing = { valid_until: 0, expiry_date: "", features: {}, ts: 0 };
  return { package: name, ok: false, licensed: false, reason, message, remedy, ...nothing };
}

export function answerToFailure(name: string, { code, message, remedy }: LeaseholdError): Answer {
  return failedAnswer(name, code === "BAD_REPLY" ? "bad_reply" : "agent_unreachable", message, remedy);
}

export function notLicensed({ package: name, reason, message, remedy }: Answer): LeaseholdError {
  return new LeaseholdError("NOT_LICENSED", `${name} is not licensed (${reason}). ${message}`, {
    remedy,
    details: { package: name, reason },
  });
}
