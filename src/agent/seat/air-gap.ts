/** Licensing for a machine without a network: the usual requests and replies, carried in files. */
import { toSeconds } from "../../platform/duration.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { formatRequestFile, parseAnswerFile } from "../../protocol/air-gap.ts";
import type { DrmAction } from "../../protocol/drm.ts";
import { type Envelope, isAuthentic, unverifiedPayload } from "../../protocol/envelope.ts";
import { type Lease, openLease } from "../../protocol/lease.ts";
import { requestHash } from "../../protocol/signed-request.ts";
import type { AgentRuntime } from "../core/runtime.ts";
import { isDecommissioned, notActivated, type PendingActivation } from "../state/state.ts";
import { isLeaseOf } from "../verdict/grant.ts";
import { heldSeat } from "./activation.ts";
import { applyReply, clearLicense } from "./apply-reply.ts";
import { isHardwareBound } from "./credential.ts";
import { verifyReply } from "./reply.ts";
import { buildRequest } from "./request.ts";
import { isBehind, withActivationApplied } from "./transitions.ts";

/** Several requests are remembered, because a user may write more than one and send any of them. */
const MAX_FILE_REQUESTS = 4;

/**
 * Returns the text of a request file. It asks for the `given` activation, or else the pending one, or else a new
 * lease.
 */
export async function writeRequest(
  runtime: AgentRuntime,
  given: PendingActivation | undefined,
): Promise<string> {
  const { agentState } = runtime;
  const { state } = agentState;
  const activation = given ?? state.order;
  if (activation && isHardwareBound(activation)) {
    throw new LeaseholdError("USAGE", "A HARDWARE_BOUND licence needs no request to activate.", {
      remedy: "Give its file to `leasehold agent activate`.",
    });
  }
  // A hardware-bound machine needs no lease. Its request only fetches secrets and content keys.
  const subject = activation ?? (state.activated ? { key: state.license_key } : undefined);
  if (!subject) throw notActivated();
  let action: DrmAction = isDecommissioned(state) ? "acknowledgeDecommission" : "heartbeat";
  if (activation) action = "activate";
  const request = buildRequest(runtime, action, subject);
  const fileRequest = { hash: requestHash(request), nonce: request.nonce, order: activation };
  await agentState.update({ errands: [...(state.errands ?? []), fileRequest].slice(-MAX_FILE_REQUESTS) });
  if (agentState.saveError) throw agentState.saveError;
  return formatRequestFile(request);
}

/**
 * Returns the text of the request that frees the seat. The licence is removed first, so the seat is never in use
 * twice.
 */
export async function writeDeactivationRequest(runtime: AgentRuntime): Promise<string> {
  const { agentState } = runtime;
  const seat = heldSeat(agentState.state);
  if (seat)
    await clearLicense(runtime, { farewell: formatRequestFile(buildRequest(runtime, "deactivate", seat)) });
  else await agentState.save();
  if (!agentState.state.farewell) throw notActivated();
  if (agentState.saveError) throw agentState.saveError;
  return agentState.state.farewell;
}

/** Applies an answer file or an emergency extension. */
export async function applyFile(runtime: AgentRuntime, text: string): Promise<void> {
  const envelope = parseAnswerFile(text);
  if (!isAuthentic(envelope, runtime.agentState.trust)) {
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
  const { state } = runtime.agentState;
  const ids = [
    state.machine_id,
    ...(state.errands ?? []).map(({ order: activation }) => activation?.machine_id),
  ];
  if (!machine_id || !ids.includes(String(machine_id))) throw wrongMachine();
  if (typ === "lease") await applyExtension(runtime, envelope);
  // The confirmation of a deactivation needs no action, because the licence was removed when the request was
  // written.
  else if (status !== "RELEASED" || state.activated) await applyAnswer(runtime, envelope);
  if (runtime.agentState.saveError) throw runtime.agentState.saveError;
}

async function applyAnswer(runtime: AgentRuntime, envelope: Envelope): Promise<void> {
  const { agentState } = runtime;
  const { errands = [], machine_id, license_key } = agentState.state;
  for (const [index, { hash, nonce, order: activation }] of errands.entries()) {
    const expected = {
      hash,
      nonce,
      machineId: activation?.machine_id ?? machine_id,
      key: activation?.key ?? license_key,
    };
    const answer = verifyReply(envelope, expected, agentState.binding);
    if (!answer) continue;
    agentState.time.advanceTo(answer.respondedAt);
    if (answer.lease && hasRunOut(answer.lease, runtime)) throw stale("The answer's lease has run out.");
    const refusal = await applyReply(runtime, answer, activation);
    if (answer.reply.status === "DECOMMISSIONED")
      return clearLicense(runtime, { ended: agentState.state.ended });
    if (refusal) throw refusal;
    return agentState.update({ errands: agentState.state.errands?.slice(index + 1) });
  }
  throw stale(
    "The answer is not to a request that this machine is waiting on. It may have been applied already.",
  );
}

async function applyExtension(runtime: AgentRuntime, envelope: Envelope): Promise<void> {
  const { agentState } = runtime;
  const { state, grant } = agentState;
  const lease = openLease(envelope, agentState.trust);
  const seat = heldSeat(state) ?? state.lost;
  if (!seat || isDecommissioned(state)) throw notActivated();
  if (lease?.delivery !== "extension" || !isLeaseOf(lease, state.machine_id, seat.key, agentState.binding)) {
    throw wrongMachine();
  }
  if (
    isBehind(lease.updated_at, grant) ||
    lease.issued_at <= (state.ended?.at ?? state.lost?.ended_at ?? 0)
  ) {
    throw stale("The extension is older than what this machine has heard from the vendor since.");
  }
  if (hasRunOut(lease, runtime)) throw stale("The extension has run out.");
  const held = grant.entitlements.find(({ proof }) => proof === state.file_lease);
  if (!state.ended && held && toSeconds(held.endsAt) > lease.not_after) {
    throw stale("This machine already has a lease that lasts longer than the extension.");
  }
  const restored = state.activated ? {} : withActivationApplied(state, seat, false);
  const lapsed = state.ended ? { lease: undefined, ended: undefined } : {};
  await agentState.update({ ...restored, ...lapsed, file_lease: envelope });
}

function hasRunOut({ not_after }: Lease, { agentState }: AgentRuntime): boolean {
  return not_after <= toSeconds(agentState.time.proven() ?? 0);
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
