import { setImmediate } from "node:timers/promises";

/** Work that can be put down between its steps. */
export type Steps<Result> = Generator<void, Result, void>;

const TIME_SLICE_MILLISECONDS = 1;

// Shared by all callers, so that many at once hold the event loop no longer than one does.
let sliceStarted: number | undefined;

/** Lets the event loop run, if this turn of it has been held for long enough. */
export async function yieldToEventLoop(): Promise<void> {
  while (sliceIsOver()) await setImmediate();
}

function sliceIsOver(): boolean {
  if (sliceStarted === undefined) {
    sliceStarted = performance.now();
    globalThis.setImmediate(() => {
      sliceStarted = undefined;
    });
  }
  return performance.now() - sliceStarted > TIME_SLICE_MILLISECONDS;
}

export async function paced<Result>(steps: Steps<Result>): Promise<Result> {
  for (;;) {
    while (sliceIsOver()) await setImmediate();
    const step = steps.next();
    if (step.done) return step.value;
  }
}
