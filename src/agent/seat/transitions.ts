/** What each verified answer does to the state. Pure. */
import { toSeconds } from "../../platform/duration.ts";
import { type Envelope, retiredKeysIn, type Trust } from "../../protocol/envelope.ts";
import type { Lease } from "../../protocol/lease.ts";
import { lastDayOf } from "../../protocol/terms.ts";
import type { Reason } from "../../protocol/verdict.ts";
import { NO_LICENSE, type Order, type State } from "../state/state.ts";
import { spentBefore } from "../verdict/budget.ts";
import type { Grant } from "../verdict/grant.ts";
import type { Answer } from "./reply.ts";

export interface Before {
  state: State;
  grant: Grant;
  trust: Trust;
  /** The offline budget used until now. */
  spent: number | undefined;
}

/** A server that was restored from a backup knows less than this machine's lease does. */
export function isBehind(updatedAt: string | undefined, { entitlements }: Grant): boolean {
  return updatedAt !== undefined && entitlements.some((held) => updatedAt < held.updatedAt);
}

function answered({ state, trust, spent }: Before, { reply }: Answer): Partial<State> {
  const retiredBy = (statement: Envelope | undefined): number => retiredKeysIn(statement, trust).length;
  const isNews =
    reply.retired_keys !== undefined && reply.retired_keys.payload !== state.retired_keys?.payload;
  const longer = isNews && retiredBy(reply.retired_keys) > retiredBy(state.retired_keys);
  return {
    retired_keys: longer ? reply.retired_keys : state.retired_keys,
    copy_token: reply.copy_token ?? state.copy_token,
    spent_seconds: spent,
    silent_ms: 0,
    failure: undefined,
    waited: undefined,
  };
}

/** The lease stays, though it grants nothing now: a server restored from a backup knows the machine by it. */
export function afterEnding(before: Before, answer: Answer, reason: Reason): Partial<State> {
  return {
    ...answered(before, answer),
    ended: { reason, at: toSeconds(answer.respondedAt) },
    errands: undefined,
  };
}

export function afterLease(before: Before, answer: Answer, lease: Lease): Partial<State> {
  const { state, grant, spent = spentBefore(state, lease) } = before;
  const { reply, respondedAt } = answer;
  const kept = !state.ended && outlastsHeartbeat(grant, lease) ? state.file_lease : undefined;
  return {
    ...answered(before, answer),
    ...(lease.delivery
      ? { lease: undefined, file_lease: reply.lease }
      : { lease: reply.lease, file_lease: kept }),
    ended: undefined,
    customer: reply.customer,
    last_heartbeat_success: toSeconds(respondedAt),
    spent_seconds: Math.max(spent, reply.spent_seconds ?? 0),
  };
}

/** An air-gapped machine that finds a network for an hour keeps its long lease, unless the licence has shrunk. */
function outlastsHeartbeat({ entitlements }: Grant, lease: Lease): boolean {
  const held = entitlements.find(({ source }) => source === "air_gap");
  if (!held) return false;
  return [...held.packages].every(([name, { lastDay }]) => lastDay <= (lastDayOf(lease, name) ?? ""));
}

/** The state in which `order` has become the licence, before any lease. The same licence keeps what it had. */
export function withOrderMet(state: State, order: Order, afresh: boolean): State {
  const same = state.license_key === order.key && !afresh;
  return {
    ...state,
    ...(same ? { order: undefined, farewell: undefined } : NO_LICENSE),
    activated: true,
    machine_id: order.machine_id ?? state.machine_id,
    license_key: order.key,
    license_file: order.file ?? (same ? state.license_file : undefined),
  };
}
