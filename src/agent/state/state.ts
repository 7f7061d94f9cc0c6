import { type ErrorBody, LeaseholdError } from "../../platform/errors.ts";
import { isObject, parseObject } from "../../platform/json.ts";
import { type Envelope, isEnvelope } from "../../protocol/envelope.ts";
import { firstMisfit, isAmount, isText, type Test } from "../../protocol/shape.ts";
import type { Reason } from "../../protocol/verdict.ts";
import type { TimeRecord } from "../time/proven.ts";

/** A licence as a customer has it: a key, and the file if it came in one. */
export interface Credential {
  key: string;
  file?: Envelope | undefined;
}

/** An activation that has not succeeded yet. It is saved before it is sent, since its reply may be lost. */
export interface PendingActivation extends Credential {
  /** Nobody is waiting for the outcome, so a refusal is tried again later. */
  unattended?: boolean | undefined;
  /** The machine had this seat, and lost its state or its key. */
  recovering?: boolean | undefined;
  /** The machine whose seat this one takes. */
  replaces?: string | undefined;
  /** A new id, for a machine whose own turned out to be another's. */
  machine_id?: string | undefined;
  /** The server's last definite no. */
  refused?: Reason | undefined;
  failure?: ErrorBody | undefined;
}

/** The licence of a machine whose state was lost, as `identity.json` remembers it. */
export interface RememberedLicense extends Credential {
  /** When the server last said that it does not hold, in Unix seconds. */
  ended_at?: number | undefined;
}

/** A request that left as a file. */
interface FileRequest {
  hash: string;
  nonce: string;
  order?: PendingActivation | undefined;
}

/** What `state.enc` holds. Fields that a later release wrote are carried along untouched. */
export interface State {
  // Sentinel's.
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
  /** The server's word that the licence does not hold here, and when it was given, in Unix seconds. */
  ended?: { reason: Reason; at: number } | undefined;
  /** Offline budget used up to the last reply. What was missed since follows from `silent_ms`. */
  spent_seconds?: number | undefined;
  /** Running time since the last reply. */
  silent_ms?: number | undefined;
  /** Why the last heartbeat failed, if it did. */
  failure?: ErrorBody | undefined;
  order?: PendingActivation | undefined;
  lost?: RememberedLicense | undefined;
  errands?: FileRequest[] | undefined;
  /** The request file that gives the seat back, kept in case it is mislaid. */
  farewell?: string | undefined;
  /** A hash of the licence that the agent was last started with. */
  started_with?: string | undefined;
  copy_token?: string | undefined;
  retired_keys?: Envelope | undefined;
  time?: TimeRecord | undefined;
  /** `connecting` has been answered since the last reply, so a restart does not earn it again. */
  waited?: boolean | undefined;
  /** The agent closed in good order, so all of its running time is accounted for. */
  closed?: boolean | undefined;
}

/** Everything that belongs to one licence, emptied. */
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
  spent_seconds: ifPresent(isAmount),
  silent_ms: ifPresent(isAmount),
  order: ifPresent(isCredential),
  lost: ifPresent(isCredential),
  errands: ifPresent((errands) => Array.isArray(errands) && errands.every(isObject)),
  time: ifPresent((time) => isObject(time) && isAmount(time.uptime) && Number.isFinite(time.proven ?? 0)),
};

export function parseState(json: string): State | undefined {
  const state = parseObject(json);
  return state && firstMisfit(state, SHAPE) === undefined ? (state as unknown as State) : undefined;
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
