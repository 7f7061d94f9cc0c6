import { type ErrorBody, LeaseholdError } from "../../platform/errors.ts";
import { isObject, parseObject } from "../../platform/json.ts";
import { type Envelope, isEnvelope } from "../../protocol/envelope.ts";
import { firstInvalidField, isNonNegativeNumber, isText, type Test } from "../../protocol/shape.ts";
import type { Reason } from "../../protocol/verdict.ts";
import type { TimeRecord } from "../time/proven.ts";

/** A licence key, and the licence file if the customer was given one. */
export interface Credential {
  key: string;
  file?: Envelope | undefined;
}

/** An activation that has not succeeded yet. It is saved before it is sent, since its reply may be lost. */
export interface PendingActivation extends Credential {
  /** No user is waiting for the outcome, so the activation is retried after a refusal. */
  unattended?: boolean | undefined;
  /** The machine had this seat, and lost its state or its key. */
  recovering?: boolean | undefined;
  /** The machine whose seat this one takes. */
  replaces?: string | undefined;
  /** A new machine id, used when the current one turned out to belong to another machine. */
  machine_id?: string | undefined;
  /** The reason for the server's last definite refusal. */
  refused?: Reason | undefined;
  failure?: ErrorBody | undefined;
}

/** The licence recorded in `identity.json`, for a machine whose state was lost. */
export interface RememberedLicense extends Credential {
  /** When the server last reported that the licence had ended, in Unix seconds. */
  ended_at?: number | undefined;
}

/** A request that was written to a file, and whose answer has not been applied yet. */
interface FileRequest {
  hash: string;
  nonce: string;
  order?: PendingActivation | undefined;
}

/** The content of `state.enc`. Unknown fields, written by a later release, are preserved. */
export interface State {
  // The fields that Sentinel's state also has.
  machine_id: string;
  activated: boolean;
  license_key: string;
  last_heartbeat_success: number;
  grace_remaining_seconds: number;
  grace_exhausted: boolean;

  license_file?: Envelope | undefined;
  customer?: string | undefined;
  /** From the last heartbeat. */
  lease?: Envelope | undefined;
  /** From an air-gap answer or an extension. */
  file_lease?: Envelope | undefined;
  /** Why the server ended the licence on this machine, and when, in Unix seconds. */
  ended?: { reason: Reason; at: number } | undefined;
  /** The offline budget used up to the last reply. Use since then is computed from `silent_ms`. */
  spent_seconds?: number | undefined;
  /** Running time since the last reply. */
  silent_ms?: number | undefined;
  /** Why the last heartbeat failed, if it did. */
  failure?: ErrorBody | undefined;
  /** The activation that has not succeeded yet. */
  order?: PendingActivation | undefined;
  /** The licence to recover, if the previous state was lost. */
  lost?: RememberedLicense | undefined;
  /** The request files that are waiting for an answer, oldest first. */
  errands?: FileRequest[] | undefined;
  /** The text of the deactivation request, kept in case the user loses the file. */
  farewell?: string | undefined;
  /** A hash of the licence that the agent was last started with. */
  started_with?: string | undefined;
  copy_token?: string | undefined;
  retired_keys?: Envelope | undefined;
  time?: TimeRecord | undefined;
  /** Checks have answered `connecting` since the last reply, so a restart does not start another such period. */
  waited?: boolean | undefined;
  /** The agent shut down cleanly, so all of its running time was saved. */
  closed?: boolean | undefined;
}

/** The empty value of every field that belongs to one licence. */
export const NO_LICENSE = {
  activated: false,
  license_key: "",
  last_heartbeat_success: 0,
  grace_remaining_seconds: 0,
  grace_exhausted: false,
  license_file: undefined,
  customer: undefined,
  lease: undefined,
  file_lease: undefined,
  ended: undefined,
  spent_seconds: 0,
  silent_ms: 0,
  failure: undefined,
  order: undefined,
  lost: undefined,
  errands: undefined,
  farewell: undefined,
  copy_token: undefined,
} satisfies Partial<State>;

export const isCredential = (value: unknown): value is Credential =>
  isObject(value) && isText(value.key) && (value.file === undefined || isEnvelope(value.file));

const ifPresent =
  (test: Test): Test =>
  (value) =>
    value === undefined || test(value);

const SHAPE: Record<string, Test> = {
  machine_id: isText,
  activated: (value) => typeof value === "boolean",
  license_key: (value) => typeof value === "string",
  last_heartbeat_success: Number.isFinite,
  grace_remaining_seconds: Number.isFinite,
  license_file: ifPresent(isEnvelope),
  lease: ifPresent(isEnvelope),
  file_lease: ifPresent(isEnvelope),
  ended: ifPresent((ended) => isObject(ended) && isText(ended.reason)),
  spent_seconds: ifPresent(isNonNegativeNumber),
  silent_ms: ifPresent(isNonNegativeNumber),
  order: ifPresent(isCredential),
  lost: ifPresent(isCredential),
  errands: ifPresent((errands) => Array.isArray(errands) && errands.every(isObject)),
  time: ifPresent(
    (time) => isObject(time) && isNonNegativeNumber(time.uptime) && Number.isFinite(time.proven ?? 0),
  ),
};

export function parseState(json: string): State | undefined {
  const state = parseObject(json);
  return state && firstInvalidField(state, SHAPE) === undefined ? (state as unknown as State) : undefined;
}

export function recoveryOf(lost: RememberedLicense | undefined): PendingActivation | undefined {
  return lost && { key: lost.key, file: lost.file, recovering: true, unattended: true };
}

export function isDecommissioned(state: State): boolean {
  return state.ended?.reason === "decommissioned";
}

export function notActivated(): LeaseholdError {
  return new LeaseholdError("NOT_ACTIVATED", "No licence has been activated on this machine.", {
    remedy: "Run `leasehold agent activate` with --license FILE or --key KEY.",
  });
}
