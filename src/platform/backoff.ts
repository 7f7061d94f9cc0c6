export interface BackoffPolicy {
  /** The first delay, in milliseconds. It doubles with each failure. */
  base: number;
  cap: number;
  /** `full` picks anywhere from zero to the delay; 0.2 picks within 20% of it. */
  jitter: "full" | number;
}

/** How long to wait after `failures` failures in a row. `random` is in [0, 1). */
export function backoff(failures: number, { base, cap, jitter }: BackoffPolicy, random: number): number {
  const delay = Math.min(cap, base * 2 ** Math.max(0, failures - 1));
  return Math.round(delay * (jitter === "full" ? random : 1 + jitter * (2 * random - 1)));
}
