import type { Clock } from "../../platform/clock.ts";

const SHORTEST_GAP = 2000;

/** `leap`: the wall clock was set forward. */
export type Gap = "sleep" | "leap";

/**
 * Counts the time that the agent has been running, and detects sleep and clock jumps. Detection happens in `read`,
 * not on a timer, because a program's check can be the first code to run after a wake.
 */
export class RunningTime {
  readonly #clock: Clock;
  readonly #longestStep: number;
  readonly #onGap: (gap: Gap) => void;
  #wall: number;
  #awake: number;
  #uptime: number;
  #total = 0;

  /**
   * More than `longestStep` between two readings also counts as sleep, because on some systems timers keep
   * counting during sleep.
   */
  constructor(clock: Clock, longestStep: number, onGap: (gap: Gap) => void) {
    this.#clock = clock;
    this.#longestStep = longestStep;
    this.#onGap = onGap;
    this.#wall = clock.now();
    this.#awake = clock.awake();
    this.#uptime = clock.uptime();
  }

  read(): number {
    const awake = this.#clock.awake();
    const uptime = this.#clock.uptime();
    const wall = this.#clock.now();
    const ran = awake - this.#awake;
    const slept = ran > this.#longestStep || uptime - this.#uptime - ran > SHORTEST_GAP;
    const leapt = wall - this.#wall - ran > SHORTEST_GAP;
    this.#wall = wall;
    this.#awake = awake;
    this.#uptime = uptime;
    this.#total += Math.min(ran, this.#longestStep);
    if (slept || leapt) this.#onGap(slept ? "sleep" : "leap");
    return this.#total;
  }
}
