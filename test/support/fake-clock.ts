import type { Clock } from "../../src/platform/clock.ts";

interface Timer {
  /** Measured in running time, which excludes sleep, like a real timer. */
  due: number;
  callback(): void;
}

let boots = 0;

/** One machine's clocks, moved by the test. */
export class FakeClock implements Clock {
  /** Waits for the work that a timer started. Replace it if that work does real I/O. */
  waitForIdle: () => Promise<unknown> = () => new Promise(setImmediate);
  /** What the time really is, whatever the wall clock has been set to. */
  trueTime: number;
  #wall: number;
  #uptime = 10_000;
  #awake = 0;
  #boot = `boot-${++boots}`;
  #timers = new Set<Timer>();
  #jumpListeners = new Set<() => void>();

  constructor(start: string | number = "2026-06-01T12:00:00Z") {
    this.#wall = new Date(start).getTime();
    this.trueTime = this.#wall;
  }

  now = () => this.#wall;
  uptime = () => this.#uptime;
  awake = () => this.#awake;
  bootId = () => this.#boot;

  after(delay: number, callback: () => void) {
    const timer = { due: this.#awake + Math.max(0, Math.ceil(delay)), callback };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  }

  onJump(callback: () => void) {
    this.#jumpListeners.add(callback);
    return () => void this.#jumpListeners.delete(callback);
  }

  /** Advances time, and fires each timer when it is due. */
  async advance(duration: number): Promise<void> {
    const end = this.#awake + duration;
    await this.waitForIdle();
    for (let timer = this.#next(); timer && timer.due <= end; timer = this.#next()) {
      this.pass(timer.due - this.#awake);
      this.#timers.delete(timer);
      timer.callback();
      await this.waitForIdle();
    }
    this.pass(end - this.#awake);
  }

  /** How long until a timer is due. */
  untilNextTimer(): number {
    return (this.#next()?.due ?? Number.POSITIVE_INFINITY) - this.#awake;
  }

  /** Sets the wall clock. */
  async set(time: string | number): Promise<void> {
    this.#wall = new Date(time).getTime();
    await this.#jumped();
  }

  /** Suspends the machine: the wall clock and uptime move on, and timers do not. */
  async sleep(duration: number): Promise<void> {
    this.#wall += duration;
    this.trueTime += duration;
    this.#uptime += duration;
    await this.#jumped();
  }

  /** Switches the machine off for `offFor` milliseconds, and discards its timers. */
  reboot(offFor = 0): void {
    this.#wall += offFor;
    this.trueTime += offFor;
    this.#uptime = 10_000;
    this.#boot = `boot-${++boots}`;
    this.#timers.clear();
    this.#jumpListeners.clear();
  }

  #next(): Timer | undefined {
    let first: Timer | undefined;
    for (const timer of this.#timers) if (!first || timer.due < first.due) first = timer;
    return first;
  }

  /** Advances time without firing any timer. */
  pass(duration: number): void {
    const passed = Math.max(0, duration);
    this.#wall += passed;
    this.trueTime += passed;
    this.#uptime += passed;
    this.#awake += passed;
  }

  async #jumped(): Promise<void> {
    for (const listener of [...this.#jumpListeners]) listener();
    await this.waitForIdle();
  }
}
