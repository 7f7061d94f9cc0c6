import type { Clock } from "../../platform/clock.ts";

/** Proven time as it is saved. All in milliseconds. */
export interface TimeRecord {
  proven?: number | undefined;
  uptime: number;
  boot_id?: string | undefined;
  /** Whether the server has confirmed the time in this boot. */
  verified: boolean;
}

/** A time that someone vouched for, carried forward by uptime, which nobody can set. */
export class ProvenTime {
  readonly #clock: Clock;
  readonly #bootId: string | undefined;
  /** Proven time at boot. */
  #origin: number | undefined;
  #verified = false;
  /** The server's time at boot, by any signed answer. It stamps requests and decides nothing. */
  #serverOrigin: number | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#bootId = clock.bootId();
  }

  /** Carries on from a record. Returns how long ago it was made, unless that was in another boot. */
  resume({ proven, uptime, boot_id, verified }: TimeRecord): number | undefined {
    const since = this.#clock.uptime() - uptime;
    // Two processes read the system's uptime with different rounding.
    const sameBoot = boot_id === this.#bootId && since > -1000;
    if (proven !== undefined) this.#origin = sameBoot ? proven - uptime : proven;
    // Without boot ids, a longer uptime may still be another boot's.
    this.#verified = verified && sameBoot && boot_id !== undefined;
    return sameBoot ? Math.max(0, since) : undefined;
  }

  record(): TimeRecord {
    const uptime = Math.round(this.#clock.uptime());
    const proven = this.#origin === undefined ? undefined : Math.round(this.#origin + uptime);
    return { proven, uptime, boot_id: this.#bootId, verified: this.#verified };
  }

  proven(): number | undefined {
    return this.#origin === undefined ? undefined : this.#origin + this.#clock.uptime();
  }

  /** The time for verdicts. Time switched off is not proven, so until the server answers the wall clock may add it. */
  now(): number {
    const proven = this.proven() ?? 0;
    return this.#verified ? proven : Math.max(proven, this.#clock.now());
  }

  /** How far the wall clock is ahead of the server's, where that is known. */
  wallClockError(): number | undefined {
    return this.#verified ? this.#clock.now() - this.now() : undefined;
  }

  /** The time to put on a request. */
  stamp(): number {
    const origin = this.#serverOrigin ?? (this.#verified ? this.#origin : undefined);
    return origin === undefined ? this.#clock.now() : origin + this.#clock.uptime();
  }

  /** Counting from when the request left means that a reply held back, or slept through, gains nothing. */
  confirm(respondedAt: number, sentAtUptime: number): void {
    this.#origin = respondedAt - sentAtUptime;
    this.#serverOrigin = this.#origin;
    this.#verified = true;
  }

  adjustStamps(respondedAt: number): void {
    this.#serverOrigin = respondedAt - this.#clock.uptime();
  }

  /** For a time that came by file, and may have been on its way for days. */
  advanceTo(time: number): void {
    this.#origin = Math.max(this.#origin ?? Number.NEGATIVE_INFINITY, time - this.#clock.uptime());
  }
}
