import { type LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import type { Parts } from "../parts.ts";
import { type Credential, isDecommissioned, type State } from "../state/state.ts";
import { fulfil, heldSeat } from "./activation.ts";
import { exchange } from "./exchange.ts";
import { isInDoubt } from "./order.ts";
import { endingOf, refusalIn } from "./reply.ts";
import { leave, settle } from "./settle.ts";

export function needsServer(state: State): boolean {
  return state.order !== undefined || heldSeat(state) !== undefined;
}

/** Does whatever the machine owes the server now. Throws if any of it is to be tried again. */
export async function contactServer(parts: Parts): Promise<void> {
  const { ledger } = parts;
  let orderError: unknown;
  if (ledger.state.order) {
    try {
      return await fulfil(parts, ledger.state.order);
    } catch (error) {
      orderError = error;
    }
  }
  const seat = heldSeat(ledger.state);
  if (seat && !isDecommissioned(ledger.state)) await heartbeat(parts, seat);
  if (seat && isDecommissioned(ledger.state)) await acknowledgeDecommission(parts, seat);
  if (orderError) throw orderError;
}

async function heartbeat(parts: Parts, seat: Credential): Promise<void> {
  const { ledger, riders, signal } = parts;
  let error: LeaseholdError | undefined;
  try {
    error = await send(parts, seat);
    if (error) riders.missed(error);
    if (!error || endingOf(error.code)) return;
  } catch (thrown) {
    signal.throwIfAborted();
    error = toLeaseholdError(thrown);
    riders.missed(error);
  }
  if (ledger.state.failure?.error !== error.message) await ledger.update({ failure: error.toJSON() });
  throw error;
}

async function send(parts: Parts, seat: Credential): Promise<LeaseholdError | undefined> {
  const answer = await exchange(parts, "heartbeat", seat);
  // The seat may have moved with an order whose reply was lost. Trying that order again will tell.
  if (isInDoubt(parts.ledger.state.order) && answer.reply.status === "REFUSED") throw refusalIn(answer);
  if (answer.reply.code !== "UNKNOWN_MACHINE" && answer.reply.code !== "MACHINE_KEY_MISMATCH") {
    return settle(parts, answer);
  }
  return settle(parts, await exchange(parts, "activate", { ...seat, recovering: true }));
}

async function acknowledgeDecommission(parts: Parts, seat: Credential): Promise<void> {
  const answer = await exchange(parts, "acknowledgeDecommission", seat);
  const refusal = refusalIn(answer);
  if (answer.reply.status === "REFUSED" && !endingOf(refusal.code) && !refusal.code.startsWith("UNKNOWN_")) {
    throw refusal;
  }
  await leave(parts, { ended: parts.ledger.state.ended });
  parts.context.log("warn", "The vendor has decommissioned this machine. Its licence state is deleted.");
}
