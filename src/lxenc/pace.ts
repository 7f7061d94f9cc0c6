import { setImmediate } from "node:timers/promises";

/** Work that can be put down between its steps. */
export type Steps<Result> = Generator<void, Result, void>;

const TURN_MILLISECONDS = 1;

// Shared by all callers, so that many at once hold the event loop no longer than one does.
let turnStarted: number | undefined;

/** Lets the event loop run, if this turn of it has been held for long enough. */
export async function pace(): Promise<void> {
  while (turnIsOver()) await setImmediate();
}

function turnIsOver(): boolean {
  if (turnStarted === undefined) {
    turnStarted = performance.now();
    globalThis.setImmediate(() => {
      turnStarted = undefined;
    });
  }
  return performance.now() - turnStarted > TURN_MILLISECONDS;
}

export async function paced<Result>(steps: Steps<Result>): Promise<Result> {
  for (;;) {
    while (turnIsOver()) await setImmediate();
    const step = steps.next();
    if (step.done) return step.value;
  }
}
