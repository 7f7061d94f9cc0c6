import type { AgentContext } from "./context.ts";
import type { Ledger } from "./ledger.ts";
import type { Riders } from "./riders.ts";

/** What the agent's procedures work on. The core runs one of them at a time. */
export interface Parts {
  context: AgentContext;
  ledger: Ledger;
  riders: Riders;
  /** Aborted when the agent closes. */
  signal: AbortSignal;
  heartbeatSoon(): void;
}
