/** Applies a verified reply to the state, whether it came over the network or in a file. */
import { LeaseholdError } from "../../platform/errors.ts";
import type { Lease } from "../../protocol/lease.ts";
import { maskLicenseKey } from "../../protocol/license-key.ts";
import type { AgentRuntime } from "../core/runtime.ts";
import { NO_LICENSE, type PendingActivation, type State } from "../state/state.ts";
import { isHardwareBound } from "./credential.ts";
import type { Exchange } from "./exchange.ts";
import { endReasonOf, refusalIn, type VerifiedReply } from "./reply.ts";
import { replacesCurrentLicense } from "./request.ts";
import {
  afterLease,
  afterLicenseEnded,
  isBehind,
  type StateBeforeReply,
  withActivationApplied,
} from "./transitions.ts";

/**
 * Applies the reply to a heartbeat or, if `activation` is given, to that activation. Returns an error if the reply
 * is a refusal. A refusal of a licence other than the current one changes nothing.
 */
export async function applyReply(
  runtime: AgentRuntime,
  answer: VerifiedReply | Exchange,
  activation?: PendingActivation,
): Promise<LeaseholdError | undefined> {
  const { agentState } = runtime;
  const { reply, lease } = answer;
  const ours = agentState.state.activated && !(activation && replacesCurrentLicense(runtime, activation));
  const refusal = lease ? undefined : refusalIn(answer);
  const reason = refusal && endReasonOf(refusal.code);
  if (refusal && !reason) return refusal;
  if (ours && isBehind(reply.updated_at, agentState.grant)) {
    return new LeaseholdError(
      "STALE_LICENSE",
      "The server's copy of the licence is older than this machine's.",
      {
        remedy: "The vendor has restored a backup, and has been alerted. The agent keeps trying.",
      },
    );
  }
  if ("sentAt" in answer && reply.status !== "REFUSED")
    agentState.time.confirm(answer.respondedAt, answer.sentAt);
  if (lease) await acceptLease(runtime, answer, lease, activation);
  else if (reason && ours) {
    agentState.clearBlockingReason();
    await agentState.update(afterLicenseEnded(stateBeforeReply(runtime), answer, reason));
  }
  return refusal;
}

function stateBeforeReply({ agentState }: AgentRuntime): StateBeforeReply {
  return {
    state: agentState.state,
    grant: agentState.grant,
    trust: agentState.trust,
    spent: agentState.spentSeconds(),
  };
}

async function acceptLease(
  runtime: AgentRuntime,
  answer: VerifiedReply,
  lease: Lease,
  activation: PendingActivation | undefined,
): Promise<void> {
  const { context, agentState, extensions } = runtime;
  const isReplacement = activation !== undefined && replacesCurrentLicense(runtime, activation);
  if (isReplacement) await extensions.forget();
  const state = activation
    ? withActivationApplied(agentState.state, activation, isReplacement)
    : agentState.state;
  const before = {
    ...stateBeforeReply(runtime),
    state,
    ...(isReplacement && { grant: { entitlements: [] }, spent: 0 }),
  };
  agentState.clearBlockingReason();
  if (isHardwareBound({ file: state.license_file })) await agentState.update({ ended: undefined });
  else await agentState.update({ ...(activation && state), ...afterLease(before, answer, lease) });
  if (activation)
    context.log("info", "The licence is activated.", { license: maskLicenseKey(activation.key) });
  // The request did not report secrets, because the machine's secrets belonged to the old licence. A new heartbeat
  // fetches them.
  if (isReplacement && "sentAt" in answer) runtime.heartbeatSoon();
  else await extensions.receive(answer.reply, "sentAt" in answer ? "network" : "file");
}

/** Removes the licence, its secrets and its content keys. The customer's own data is not touched. */
export async function clearLicense(
  { agentState, extensions }: AgentRuntime,
  rest: Partial<State> = {},
): Promise<void> {
  await extensions.forget();
  await agentState.update({ ...NO_LICENSE, ...rest });
}
