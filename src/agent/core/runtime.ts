import type { AgentState } from "./agent-state.ts";
import type { AgentContext } from "./context.ts";
import type { HeartbeatExtensions } from "./extensions.ts";

/** The objects that the agent's procedures work on. The core runs one procedure at a time. */
export interface AgentRuntime {
  context: AgentContext;
  agentState: AgentState;
  extensions: HeartbeatExtensions;
  /** Aborted when the agent closes. */
  signal: AbortSignal;
  /** The newer server address that last failed to answer, and the uptime then. */
  failedAddress: { url?: string; at: number };
  heartbeatSoon(): void;
}
