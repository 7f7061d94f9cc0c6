/**
 * When a no is given as `connecting`, which stops no running program. It is earned by a boot, a wake or the
 * server's last answer, and never by a restart alone: else restarting the agent would keep programs running for ever.
 */
import { MINUTE } from "../platform/duration.ts";
import type { Ledger } from "./ledger.ts";
import { needsServer } from "./seat/heartbeat.ts";
import { isDecommissioned, type State } from "./state/state.ts";
import type { Gap } from "./time/running.ts";
import { entitlementInForce, lapseOf } from "./verdict/verdict.ts";

export class Connecting {
  readonly #ledger: Ledger;
  /** Whether it outlasts a failed attempt, as it must while a network is still coming up. */
  #patient = false;
  #gaps = 0;

  constructor(ledger: Ledger) {
    this.#ledger = ledger;
  }

  /** Makes the first save of a state that has just been opened, with these changes. */
  async atStart(sameBoot: boolean, changes: Partial<State> | undefined): Promise<void> {
    const ledger = this.#ledger;
    const waited = sameBoot && ledger.state.waited;
    const saving = ledger.update({ waited, ...changes });
    // Until that save is done every answer is a no.
    ledger.setConnecting(true);
    await saving;
    if (!waited && this.#begin(!sameBoot)) return ledger.update({ waited: true });
    ledger.setConnecting(false);
    ledger.announce();
  }

  /**
   * Returns whether to try the server now. A machine without a battery clock learns of its time switched off
   * only when its clock is set, so one such leap counts as a late boot.
   */
  afterGap(gap: Gap): boolean {
    if (gap === "sleep") this.#begin(true);
    else if (this.#ledger.state.waited || !this.#begin(true)) return false;
    else queueMicrotask(() => void this.#ledger.update({ waited: true }));
    this.#gaps++;
    return true;
  }

  /** Ends the wait when `attempt` succeeds, unless it began before the sleep that this wait is for. */
  async endedBy<T>(attempt: () => Promise<T>): Promise<T> {
    const gaps = this.#gaps;
    const result = await attempt();
    if (gaps === this.#gaps) this.#ledger.setConnecting(false);
    return result;
  }

  afterFailure(): void {
    if (!this.#patient) this.#ledger.setConnecting(false);
  }

  #begin(networkMayBeDown: boolean): boolean {
    const situation = this.#ledger.situation();
    const { state, now } = situation;
    const inForce = entitlementInForce(situation);
    const isSafe = inForce && lapseOf(inForce, situation) > now + MINUTE;
    if (isSafe || !needsServer(state) || isDecommissioned(state)) return false;
    this.#patient = networkMayBeDown && state.activated && !state.ended;
    this.#ledger.setConnecting(true);
    return true;
  }
}
