import type { AgentState } from "./agent-state.ts";
import type { AgentContext } from "./context.ts";
import type { HeartbeatExtensions } from "./extensions.ts";

/** What the agent's procedures work on. The core runs one of them at a time. */
export interface AgentRuntime {
  context: AgentContext;
  agentState: AgentState;
  extensions: HeartbeatExtensions;
  /** Aborted when the agent closes. */
  signal: AbortSignal;
  heartbeatSoon(): void;
}
