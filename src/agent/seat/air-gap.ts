/** The same requests and replies as over the network, carried in files. */
import { toSeconds } from "../../platform/duration.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { formatRequestFile, parseAnswerFile } from "../../protocol/air-gap.ts";
import type { DrmAction } from "../../protocol/drm.ts";
import { type Envelope, isAuthentic, unverifiedPayload } from "../../protocol/envelope.ts";
import { type Lease, openLease } from "../../protocol/lease.ts";
import { requestHash } from "../../protocol/signed-request.ts";
import type { Parts } from "../parts.ts";
import { isDecommissioned, notActivated, type Order } from "../state/state.ts";
import { isLeaseOf } from "../verdict/grant.ts";
import { heldSeat } from "./activation.ts";
import { isHardwareBound } from "./credential.ts";
import { verifyReply } from "./reply.ts";
import { buildRequest } from "./request.ts";
import { leave, settle } from "./settle.ts";
import { isBehind, withOrderMet } from "./transitions.ts";

/** People make a request twice, and send either. */
const MAX_ERRANDS = 4;

/** A request for `order`, or else for whatever the machine is waiting for, or else for a fresh lease. */
export async function writeRequest(parts: Parts, given: Order | undefined): Promise<string> {
  const { ledger } = parts;
  const { state } = ledger;
  const order = given ?? state.order;
  if (order && isHardwareBound(order)) {
    throw new LeaseholdError("USAGE", "A HARDWARE_BOUND licence needs no request to activate.", {
      remedy: "Give its file to `leasehold agent activate`.",
    });
  }
  // A machine that is bound by its hardware asks only for secrets and content keys.
  const subject = order ?? (state.activated ? { key: state.license_key } : undefined);
  if (!subject) throw notActivated();
  let action: DrmAction = isDecommissioned(state) ? "acknowledgeDecommission" : "heartbeat";
  if (order) action = "activate";
  const request = buildRequest(parts, action, subject);
  const errand = { hash: requestHash(request), nonce: request.nonce, order };
  await ledger.update({ errands: [...(state.errands ?? []), errand].slice(-MAX_ERRANDS) });
  if (ledger.saveError) throw ledger.saveError;
  return formatRequestFile(request);
}

/** The licence stops here before the file that frees its seat exists, so the seat is never used twice. */
export async function writeFarewell(parts: Parts): Promise<string> {
  const { ledger } = parts;
  const seat = heldSeat(ledger.state);
  if (seat) await leave(parts, { farewell: formatRequestFile(buildRequest(parts, "deactivate", seat)) });
  else await ledger.save();
  if (!ledger.state.farewell) throw notActivated();
  if (ledger.saveError) throw ledger.saveError;
  return ledger.state.farewell;
}

/** Takes in an answer or an emergency extension. */
export async function applyFile(parts: Parts, text: string): Promise<void> {
  const envelope = parseAnswerFile(text);
  if (!isAuthentic(envelope, parts.ledger.trust)) {
    throw new LeaseholdError("BAD_SIGNATURE", "The file was edited, or is another vendor's.", {
      remedy: "Use the file exactly as the vendor sent it.",
    });
  }
  const { typ, machine_id, status } = unverifiedPayload(envelope) ?? {};
  if (typ !== "reply" && typ !== "lease") {
    throw new LeaseholdError(
      "NOT_AN_AIR_GAP_FILE",
      "The file is the vendor's, but is no answer or extension.",
      {
        remedy: "A licence file goes to `leasehold agent activate`.",
      },
    );
  }
  const { state } = parts.ledger;
  const ids = [state.machine_id, ...(state.errands ?? []).map(({ order }) => order?.machine_id)];
  if (!machine_id || !ids.includes(String(machine_id))) throw wrongMachine();
  if (typ === "lease") await applyExtension(parts, envelope);
  // The receipt for a seat given back has nothing left to change.
  else if (status !== "RELEASED" || state.activated) await applyAnswer(parts, envelope);
  if (parts.ledger.saveError) throw parts.ledger.saveError;
}

async function applyAnswer(parts: Parts, envelope: Envelope): Promise<void> {
  const { ledger } = parts;
  const { errands = [], machine_id, license_key } = ledger.state;
  for (const [index, { hash, nonce, order }] of errands.entries()) {
    const expected = {
      hash,
      nonce,
      machineId: order?.machine_id ?? machine_id,
      key: order?.key ?? license_key,
    };
    const answer = verifyReply(envelope, expected, ledger.holder);
    if (!answer) continue;
    ledger.time.advanceTo(answer.respondedAt);
    if (answer.lease && hasRunOut(answer.lease, parts)) throw stale("The answer's lease has run out.");
    const refusal = await settle(parts, answer, order);
    if (answer.reply.status === "DECOMMISSIONED") return leave(parts, { ended: ledger.state.ended });
    if (refusal) throw refusal;
    return ledger.update({ errands: ledger.state.errands?.slice(index + 1) });
  }
  throw stale(
    "The answer is not to a request that this machine is waiting on. It may have been applied already.",
  );
}

async function applyExtension(parts: Parts, envelope: Envelope): Promise<void> {
  const { ledger } = parts;
  const { state, grant } = ledger;
  const lease = openLease(envelope, ledger.trust);
  const seat = heldSeat(state) ?? state.lost;
  if (!seat || isDecommissioned(state)) throw notActivated();
  if (lease?.delivery !== "extension" || !isLeaseOf(lease, state.machine_id, seat.key, ledger.holder)) {
    throw wrongMachine();
  }
  if (
    isBehind(lease.updated_at, grant) ||
    lease.issued_at <= (state.ended?.at ?? state.lost?.ended_at ?? 0)
  ) {
    throw stale("The extension is older than what this machine has heard from the vendor since.");
  }
  if (hasRunOut(lease, parts)) throw stale("The extension has run out.");
  const held = grant.entitlements.find(({ proof }) => proof === state.file_lease);
  if (!state.ended && held && toSeconds(held.endsAt) > lease.not_after) {
    throw stale("This machine already has a lease that lasts longer than the extension.");
  }
  const restored = state.activated ? {} : withOrderMet(state, seat, false);
  const lapsed = state.ended ? { lease: undefined, ended: undefined } : {};
  await ledger.update({ ...restored, ...lapsed, file_lease: envelope });
}

function hasRunOut({ not_after }: Lease, { ledger }: Parts): boolean {
  return not_after <= toSeconds(ledger.time.proven() ?? 0);
}

function wrongMachine(): LeaseholdError {
  return new LeaseholdError("WRONG_MACHINE", "The file is for another machine, or another licence.", {
    remedy: "Give the vendor the machine id that `leasehold agent status` shows here.",
  });
}

function stale(message: string): LeaseholdError {
  return new LeaseholdError("STALE_ANSWER", message, {
    remedy: "If the machine is not licensed, send the vendor a new file from `leasehold agent request`.",
  });
}
