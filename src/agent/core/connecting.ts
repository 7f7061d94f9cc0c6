/**
 * When a no is given as `connecting`, which stops no running program. It is earned by a boot, a wake or the
 * server's last answer, and never by a restart alone: else restarting the agent would keep programs running for ever.
 */
import { MINUTE } from "../../platform/duration.ts";
import { needsServer } from "../seat/heartbeat.ts";
import { isDecommissioned, type State } from "../state/state.ts";
import type { Gap } from "../time/running.ts";
import { effectiveEndOf, entitlementInForce } from "../verdict/verdict.ts";
import type { AgentState } from "./agent-state.ts";

export class Connecting {
  readonly #agentState: AgentState;
  /** Whether it outlasts a failed attempt, as it must while a network is still coming up. */
  #survivesFailure = false;
  #gaps = 0;
  /** The running time at which the period ends. */
  #deadline = 0;

  constructor(agentState: AgentState) {
    this.#agentState = agentState;
  }

  /** Makes the first save of a state that has just been opened, with these changes. */
  async atStart(sameBoot: boolean, changes: Partial<State> | undefined): Promise<void> {
    const agentState = this.#agentState;
    const waited = sameBoot && agentState.state.waited;
    const saving = agentState.update({ waited, ...changes });
    // Until that save is done every answer is a no.
    this.#setActive(true);
    await saving;
    if (!waited && this.#begin(!sameBoot)) return agentState.update({ waited: true });
    this.#setActive(false);
    agentState.notifyListeners();
  }

  /**
   * Returns whether to try the server now. A machine without a battery clock learns of its time switched off
   * only when its clock is set, so one such leap counts as a late boot.
   */
  afterGap(gap: Gap): boolean {
    if (gap === "sleep") this.#begin(true);
    else if (this.#agentState.state.waited || !this.#begin(true)) return false;
    else queueMicrotask(() => void this.#agentState.update({ waited: true }));
    this.#gaps++;
    return true;
  }

  /** Ends the wait when `attempt` succeeds, unless it began before the sleep that this wait is for. */
  async endedBy<T>(attempt: () => Promise<T>): Promise<T> {
    const gaps = this.#gaps;
    const result = await attempt();
    if (gaps === this.#gaps) this.#setActive(false);
    return result;
  }

  isActiveAt(runningTime: number): boolean {
    return runningTime < this.#deadline;
  }

  /** Milliseconds until the period ends, or 0 outside one. */
  timeLeft(): number {
    return Math.max(0, this.#deadline - this.#agentState.runningTime());
  }

  afterFailure(): void {
    if (!this.#survivesFailure) this.#setActive(false);
  }

  #setActive(isActive: boolean): void {
    this.#deadline = isActive ? this.#agentState.runningTime() + MINUTE : 0;
  }

  #begin(networkMayBeDown: boolean): boolean {
    const verdictInputs = this.#agentState.verdictInputs();
    const { state, now } = verdictInputs;
    const inForce = entitlementInForce(verdictInputs);
    const isSafe = inForce && effectiveEndOf(inForce, verdictInputs) > now + MINUTE;
    if (isSafe || !needsServer(state) || isDecommissioned(state)) return false;
    this.#survivesFailure = networkMayBeDown && state.activated && !state.ended;
    this.#setActive(true);
    return true;
  }
}
