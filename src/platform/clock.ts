import { readFileSync } from "node:fs";
import { uptime } from "node:os";

export type Cancel = () => void;

/** Time as one machine sees it, in milliseconds. Tests pass one that runs a year in a second. */
export interface Clock {
  /** The wall clock, which anyone with root can set. */
  now(): number;
  /** Time since boot, sleep included. It cannot be set. */
  uptime(): number;
  /** Time spent running, sleep excluded, from an arbitrary start. */
  awake(): number;
  /** Differs between boots. Undefined where the system has none. */
  bootId(): string | undefined;
  /** Calls back after `delay` of running time. The timer does not keep the process alive. */
  after(delay: number, callback: () => void): Cancel;
  /** Calls back when the machine has woken, or its wall clock has been set. */
  onJump(callback: () => void): Cancel;
}

const LONGEST_TIMEOUT = 2 ** 31 - 1;
const JUMP = 1000;
const JUMP_POLL = 100;

// Asking the system for its uptime costs a file read on Linux, too much for every check. Uptime parts
// from the running time only across sleep, and sleep moves the wall clock as well, so it is read
// again when that happens, and once a second in case both were moved at once.
let sample = { at: Number.NEGATIVE_INFINITY, wallOffset: 0, uptimeOffset: Number.NEGATIVE_INFINITY };

function systemUptime(): number {
  const at = performance.now();
  const wallOffset = Date.now() - at;
  if (at - sample.at > 1000 || Math.abs(wallOffset - sample.wallOffset) > JUMP) {
    // The system rounds its answer down, so the largest offset seen is the truest, and never goes back.
    sample = { at, wallOffset, uptimeOffset: Math.max(sample.uptimeOffset, uptime() * 1000 - at) };
  }
  return at + sample.uptimeOffset;
}

export const systemClock: Clock = {
  now: () => Date.now(),
  uptime: systemUptime,
  awake: () => performance.now(),

  bootId() {
    try {
      return readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim() || undefined;
    } catch {
      return undefined;
    }
  },

  after(delay, callback) {
    let timer: NodeJS.Timeout;
    const wait = (left: number): void => {
      const next = left > LONGEST_TIMEOUT ? () => wait(left - LONGEST_TIMEOUT) : callback;
      timer = setTimeout(next, Math.min(left, LONGEST_TIMEOUT)).unref();
    };
    wait(Math.max(0, Math.ceil(delay)));
    return () => clearTimeout(timer);
  },

  onJump(callback) {
    const offsets = (): [number, number] => [
      Date.now() - performance.now(),
      systemUptime() - performance.now(),
    ];
    let [wall, boot] = offsets();
    const timer = setInterval(() => {
      const [wallNow, bootNow] = offsets();
      const jumped = Math.abs(wallNow - wall) > JUMP || bootNow - boot > JUMP;
      [wall, boot] = [wallNow, bootNow];
      if (jumped) callback();
    }, JUMP_POLL).unref();
    return () => clearInterval(timer);
  },
};
