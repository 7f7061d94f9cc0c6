import type { Licensing } from "./core/licensing.ts";
import type { AgentRuntime } from "./core/runtime.ts";
import { alertsOf } from "./status/alerts.ts";
import { decide, entitlementInForce, offlineTimeLeft } from "./verdict/verdict.ts";

export function createLicensing(runtime: AgentRuntime): Licensing {
  const { agentState } = runtime;
  return {
    verdict: (name) => ({ package: name, ...decide(agentState.verdictInputs(), name) }),
    licenseVerdict: () => decide(agentState.verdictInputs()),
    proof: () => entitlementInForce(agentState.verdictInputs())?.proof,
    trust: () => agentState.trust,
    now: () => agentState.time.now(),
    provenTime: () => agentState.time.proven(),
    machineId: () => (agentState.isOpen ? agentState.state.machine_id : undefined),
    isOnline: () => agentState.grant.entitlements.some(({ source }) => source === "heartbeat"),
    offlineTimeLeft: () => offlineTimeLeft(agentState.verdictInputs()),
    alerts: () => alertsOf(runtime),
    onChange: (listener) => agentState.onChange(listener),
    heartbeatSoon: runtime.heartbeatSoon,
  };
}
