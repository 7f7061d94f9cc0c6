import { setTimeout as sleep } from "node:timers/promises";

/** Milliseconds of work after which other requests get their turn. */
const SLICE = 4;
const LONGEST_REST = 20;

/** About half the rate at which a body is copied or parsed. */
const BYTES_PER_MILLISECOND = 400_000;

/** Rests after a step that had to handle so many bytes at once, so that no request waits for two such steps. */
export async function restAfter(bytes: number): Promise<void> {
  if (bytes >= BYTES_PER_MILLISECOND) await sleep(bytes / BYTES_PER_MILLISECOND);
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
    await sleep(Math.min(worked / 3, LONGEST_REST));
    restedAt = performance.now();
  };
}
