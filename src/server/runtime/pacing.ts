import { setTimeout as sleep } from "node:timers/promises";

/** Milliseconds of work after which other requests get their turn. */
const SLICE = 10;
const LONGEST_REST = 20;

/** Lets other requests have their turn. */
export function rest(milliseconds = LONGEST_REST): Promise<void> {
  return sleep(milliseconds);
}

/**
 * Returns a function for long work to await between its steps. It rests after each slice of work, because a heartbeat
 * needs several turns of the event loop, and another process needs a gap in which to take SQLite's write lock.
 */
export function pacer(): () => Promise<void> {
  let restedAt = performance.now();
  return async () => {
    const worked = performance.now() - restedAt;
    if (worked < SLICE) return;
    await rest(Math.min(worked / 3, LONGEST_REST));
    restedAt = performance.now();
  };
}
