import { alertsOf } from "./alerts.ts";
import type { Licensing } from "./licensing.ts";
import type { Parts } from "./parts.ts";
import { decide, entitlementInForce, offlineTimeLeft } from "./verdict/verdict.ts";

export function licensingOf(parts: Parts): Licensing {
  const { ledger } = parts;
  return {
    verdict: (name) => ({ package: name, ...decide(ledger.situation(), name) }),
    standing: () => decide(ledger.situation()),
    proof: () => entitlementInForce(ledger.situation())?.proof,
    trust: () => ledger.trust,
    now: () => ledger.time.now(),
    provenTime: () => ledger.time.proven(),
    machineId: () => (ledger.isOpen ? ledger.state.machine_id : undefined),
    isOnline: () => ledger.grant.entitlements.some(({ source }) => source === "heartbeat"),
    offlineTimeLeft: () => offlineTimeLeft(ledger.situation()),
    alerts: () => alertsOf(parts),
    onChange: (listener) => ledger.onChange(listener),
    heartbeatSoon: parts.heartbeatSoon,
  };
}
