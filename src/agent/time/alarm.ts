import type { Cancel, Clock } from "../../platform/clock.ts";

/** A timer that can be moved, and that stays off once it is stopped. */
export class Alarm {
  readonly #clock: Clock;
  readonly #ring: () => void;
  #cancel: Cancel | undefined;
  #stopped = false;

  constructor(clock: Clock, ring: () => void) {
    this.#clock = clock;
    this.#ring = ring;
  }

  /** An infinite delay only clears it. */
  set(delay: number): void {
    this.#cancel?.();
    this.#cancel =
      this.#stopped || !Number.isFinite(delay) ? undefined : this.#clock.after(delay, this.#ring);
  }

  stop(): void {
    this.#stopped = true;
    this.#cancel?.();
  }
}
