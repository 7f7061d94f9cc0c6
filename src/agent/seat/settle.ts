/** Acting on a verified answer, whether it came over the network or in a file. */
import { LeaseholdError } from "../../platform/errors.ts";
import type { Lease } from "../../protocol/lease.ts";
import { maskLicenseKey } from "../../protocol/license-key.ts";
import type { Parts } from "../parts.ts";
import { NO_LICENSE, type Order, type State } from "../state/state.ts";
import { isHardwareBound } from "./credential.ts";
import type { Exchange } from "./exchange.ts";
import { type Answer, endingOf, refusalIn } from "./reply.ts";
import { startsAfresh } from "./request.ts";
import { afterEnding, afterLease, type Before, isBehind, withOrderMet } from "./transitions.ts";

/**
 * Takes in the answer to a heartbeat or, with `order`, to an activation. Returns the refusal, if it is one.
 * A refusal of another licence than the present one changes nothing.
 */
export async function settle(
  parts: Parts,
  answer: Answer | Exchange,
  order?: Order,
): Promise<LeaseholdError | undefined> {
  const { ledger } = parts;
  const { reply, lease } = answer;
  const ours = ledger.state.activated && !(order && startsAfresh(parts, order));
  const refusal = lease ? undefined : refusalIn(answer);
  const reason = refusal && endingOf(refusal.code);
  if (refusal && !reason) return refusal;
  if (ours && isBehind(reply.updated_at, ledger.grant)) {
    return new LeaseholdError(
      "STALE_LICENSE",
      "The server's copy of the licence is older than this machine's.",
      {
        remedy: "The vendor has restored a backup, and has been alerted. The agent keeps trying.",
      },
    );
  }
  if ("sentAt" in answer && reply.status !== "REFUSED")
    ledger.time.confirm(answer.respondedAt, answer.sentAt);
  if (lease) await acceptLease(parts, answer, lease, order);
  else if (reason && ours) {
    ledger.vouch();
    await ledger.update(afterEnding(beforeOf(parts), answer, reason));
  }
  return refusal;
}

function beforeOf({ ledger }: Parts): Before {
  return { state: ledger.state, grant: ledger.grant, trust: ledger.trust, spent: ledger.spentSeconds() };
}

async function acceptLease(
  parts: Parts,
  answer: Answer,
  lease: Lease,
  order: Order | undefined,
): Promise<void> {
  const { context, ledger, riders } = parts;
  const afresh = order !== undefined && startsAfresh(parts, order);
  if (afresh) await riders.forget();
  const state = order ? withOrderMet(ledger.state, order, afresh) : ledger.state;
  const before = { ...beforeOf(parts), state, ...(afresh && { grant: { entitlements: [] }, spent: 0 }) };
  ledger.vouch();
  if (isHardwareBound({ file: state.license_file })) await ledger.update({ ended: undefined });
  else await ledger.update({ ...(order && state), ...afterLease(before, answer, lease) });
  if (order) context.log("info", "The licence is activated.", { license: maskLicenseKey(order.key) });
  // The request said nothing of secrets, since those that the machine had were the old licence's.
  if (afresh && "sentAt" in answer) parts.heartbeatSoon();
  else await riders.receive(answer.reply, "sentAt" in answer ? "network" : "file");
}

/** Drops the licence and all that came with it. The customer's own data is not touched. */
export async function leave({ ledger, riders }: Parts, rest: Partial<State> = {}): Promise<void> {
  await riders.forget();
  await ledger.update({ ...NO_LICENSE, ...rest });
}
