/**
 * After a boot or a wake without a valid lease, checks answer `connecting` for up to 60 s, so that programs wait
 * for the network and running ones are not stopped.
 *
 * A new period is allowed after a boot, a wake or a reply from the server. Restarting the agent is not enough:
 * otherwise repeated restarts would keep programs running for ever.
 */
import { MINUTE } from "../../platform/duration.ts";
import { needsServer } from "../seat/heartbeat.ts";
import { isDecommissioned, type State } from "../state/state.ts";
import type { Gap } from "../time/running.ts";
import { effectiveEndOf, entitlementInForce } from "../verdict/verdict.ts";
import type { AgentState } from "./agent-state.ts";

export class Connecting {
  readonly #agentState: AgentState;
  /** Whether the period continues after a failed attempt. It must while the network may still be coming up. */
  #survivesFailure = false;
  #gaps = 0;
  /** The running time at which the period ends. */
  #deadline = 0;

  constructor(agentState: AgentState) {
    this.#agentState = agentState;
  }

  /** Saves a newly opened state for the first time, with `changes`, and starts a period if one is allowed. */
  async atStart(sameBoot: boolean, changes: Partial<State> | undefined): Promise<void> {
    const agentState = this.#agentState;
    const waited = sameBoot && agentState.state.waited;
    const saving = agentState.update({ waited, ...changes });
    // Every check is refused until that save completes, so report `connecting` in the meantime.
    this.#setActive(true);
    await saving;
    if (!waited && this.#begin(!sameBoot)) return agentState.update({ waited: true });
    this.#setActive(false);
    agentState.notifyListeners();
  }

  /**
   * Handles a sleep or a forward jump of the clock, and returns whether to contact the server now. A machine
   * without a battery-backed clock only learns how long it was off when its clock is set, so one such jump is
   * treated as a boot.
   */
  afterGap(gap: Gap): boolean {
    if (gap === "sleep") this.#begin(true);
    else if (this.#agentState.state.waited || !this.#begin(true)) return false;
    else queueMicrotask(() => void this.#agentState.update({ waited: true }));
    this.#gaps++;
    return true;
  }

  /**
   * Runs `attempt`, and ends the period if it succeeds. An attempt that began before the latest sleep or clock
   * jump does not end it.
   */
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
