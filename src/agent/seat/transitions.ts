/** Pure functions that compute the state changes for each kind of verified reply. */
import { toSeconds } from "../../platform/duration.ts";
import { type Envelope, retiredKeysIn, type Trust } from "../../protocol/envelope.ts";
import type { Lease } from "../../protocol/lease.ts";
import { lastDayOf } from "../../protocol/terms.ts";
import type { Reason } from "../../protocol/verdict.ts";
import { NO_LICENSE, type PendingActivation, type State } from "../state/state.ts";
import { spentBefore } from "../verdict/budget.ts";
import type { Entitlement, Grant } from "../verdict/grant.ts";
import type { VerifiedReply } from "./reply.ts";

export interface StateBeforeReply {
  state: State;
  grant: Grant;
  trust: Trust;
  /** The offline budget used until now. */
  spent: number | undefined;
}

/**
 * Whether the server's copy of the licence is older than this machine's lease, as happens after a restore from
 * backup.
 */
export function isBehind(updatedAt: string | undefined, { entitlements }: Grant): boolean {
  return updatedAt !== undefined && entitlements.some((held) => updatedAt < held.updatedAt);
}

function commonChanges({ state, trust, spent }: StateBeforeReply, { reply }: VerifiedReply): Partial<State> {
  const retiredBy = (statement: Envelope | undefined): number => retiredKeysIn(statement, trust).length;
  const isNew =
    reply.retired_keys !== undefined && reply.retired_keys.payload !== state.retired_keys?.payload;
  const longer = isNew && retiredBy(reply.retired_keys) > retiredBy(state.retired_keys);
  return {
    retired_keys: longer ? reply.retired_keys : state.retired_keys,
    copy_token: reply.copy_token ?? state.copy_token,
    spent_seconds: spent,
    silent_ms: 0,
    failure: undefined,
    waited: undefined,
  };
}

/**
 * The lease is kept although it no longer grants anything, because a server restored from a backup uses it to
 * recognise the machine.
 */
export function afterLicenseEnded(
  before: StateBeforeReply,
  answer: VerifiedReply,
  reason: Reason,
): Partial<State> {
  return {
    ...commonChanges(before, answer),
    ended: { reason, at: toSeconds(answer.respondedAt) },
    errands: undefined,
  };
}

export function afterLease(before: StateBeforeReply, answer: VerifiedReply, lease: Lease): Partial<State> {
  const { state, grant, spent = spentBefore(state, lease) } = before;
  const { reply, respondedAt } = answer;
  const keepsOther = !state.ended && grant.entitlements.some((held) => isStillOfUse(held, lease));
  return {
    ...commonChanges(before, answer),
    ...(lease.delivery
      ? { file_lease: reply.lease, lease: keepsOther ? state.lease : undefined }
      : { lease: reply.lease, file_lease: keepsOther ? state.file_lease : undefined }),
    ended: undefined,
    customer: reply.customer,
    last_heartbeat_success: toSeconds(respondedAt),
    spent_seconds: Math.max(spent, reply.spent_seconds ?? 0),
  };
}

/**
 * Whether to keep a lease that came by the other route (network or file) beside the new lease. An air-gapped
 * machine that is online for an hour keeps its long lease, and a short lease from a file does not shorten a
 * heartbeat's lease. The old lease is not kept if the licence now grants less.
 */
function isStillOfUse({ source, endsAt, packages }: Entitlement, lease: Lease): boolean {
  const ofUse = lease.delivery
    ? source === "heartbeat" && toSeconds(endsAt) > lease.not_after
    : source === "air_gap";
  return ofUse && [...packages].every(([name, { lastDay }]) => lastDay <= (lastDayOf(lease, name) ?? ""));
}

/**
 * Returns the state with `activation` as its licence, before the new lease is applied. Activating the same licence
 * again keeps its data.
 */
export function withActivationApplied(
  state: State,
  activation: PendingActivation,
  isReplacement: boolean,
): State {
  const same = state.license_key === activation.key && !isReplacement;
  return {
    ...state,
    ...(same ? { order: undefined, farewell: undefined } : NO_LICENSE),
    activated: true,
    machine_id: activation.machine_id ?? state.machine_id,
    license_key: activation.key,
    license_file: activation.file ?? (same ? state.license_file : undefined),
  };
}
