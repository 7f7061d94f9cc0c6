import type { Clock } from "../../platform/clock.ts";

const SHORTEST_SLEEP = 2000;

/**
 * Counts the time that the agent has been running, and notices when it has not. That happens on reading,
 * not on a timer, because a program's check can be the first thing to run after a wake.
 */
export class RunningTime {
  readonly #clock: Clock;
  readonly #longestStep: number;
  readonly #onWake: () => void;
  #awake: number;
  #uptime: number;
  #total = 0;

  /** A gap of over `longestStep` between readings is a pause too: not every system's timers stop in sleep. */
  constructor(clock: Clock, longestStep: number, onWake: () => void) {
    this.#clock = clock;
    this.#longestStep = longestStep;
    this.#onWake = onWake;
    this.#awake = clock.awake();
    this.#uptime = clock.uptime();
  }

  read(): number {
    const awake = this.#clock.awake();
    const uptime = this.#clock.uptime();
    const ran = awake - this.#awake;
    const slept = ran > this.#longestStep || uptime - this.#uptime - ran > SHORTEST_SLEEP;
    this.#awake = awake;
    this.#uptime = uptime;
    this.#total += Math.min(ran, this.#longestStep);
    if (slept) this.#onWake();
    return this.#total;
  }
}
