import type { Clock } from "../../platform/clock.ts";
import { DAY, formatDuration, MINUTE } from "../../platform/duration.ts";
import type { Facts } from "./facts.ts";

const LARGEST_JUMP = DAY;
const LONGEST_STOP = 60 * DAY;
/** Nodes may disagree by as much as a machine and a node may. */
const SKEW = 5 * MINUTE;

export const CLOCK_REMEDY =
  "Correct the server's clock or, if it is right, run `leasehold server confirm-clock`.";

/** Machines take the server's time as proven, so a wrong clock here would end licences everywhere. */
export class ClockGuard {
  readonly #clock: Clock;
  /** The wall clock minus the uptime, as it was when the clock was last trusted. */
  #offset: number | undefined;
  #confirmedAt: number | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Returns the reason to distrust the clock, or undefined if there is none. */
  doubt(time: Facts["time"]): string | undefined {
    const now = this.#clock.now();
    const offset = now - this.#clock.uptime();
    if (time?.confirmed_at !== this.#confirmedAt) {
      // The operator has confirmed one node's clock. The other nodes compare theirs with it, as they do at start-up.
      this.#confirmedAt = time?.confirmed_at;
      if (time && Math.abs(now - time.recorded_at) <= LARGEST_JUMP) this.#offset = undefined;
    }
    const doubt =
      this.#offset === undefined ? doubtAtStart(now, time) : doubtAfterJump(offset - this.#offset);
    if (!doubt) this.#offset = offset;
    return doubt;
  }
}

function doubtAtStart(now: number, time: Facts["time"]): string | undefined {
  const gap = now - (time?.recorded_at ?? now);
  if (gap >= -SKEW && gap <= LONGEST_STOP) return undefined;
  return `its clock is ${formatDuration(Math.abs(gap))} ${gap < 0 ? "before" : "after"} the last time that it recorded`;
}

function doubtAfterJump(jump: number): string | undefined {
  if (Math.abs(jump) <= LARGEST_JUMP) return undefined;
  return `its clock jumped ${formatDuration(Math.abs(jump))} ${jump < 0 ? "back" : "ahead"}`;
}
