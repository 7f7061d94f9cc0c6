import type { Cancel, Clock } from "../../platform/clock.ts";

/** A timer that can be rescheduled. After `stop`, it never fires again. */
export class Alarm {
  readonly #clock: Clock;
  readonly #ring: () => void;
  #cancel: Cancel | undefined;
  #stopped = false;

  constructor(clock: Clock, ring: () => void) {
    this.#clock = clock;
    this.#ring = ring;
  }

  /** Replaces the current schedule. An infinite delay cancels it. */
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
