import { setImmediate } from "node:timers/promises";

/** Work that can be paused between its steps. */
export type Steps<Result> = Generator<void, Result, void>;

const TIME_SLICE_MILLISECONDS = 1;

// Shared by all callers, so that many concurrent callers block the event loop no longer than a single one.
let sliceStarted: number | undefined;

/** Yields to the event loop if the current time slice is used up. */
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

export async function runInSlices<Result>(steps: Steps<Result>): Promise<Result> {
  for (;;) {
    while (sliceIsOver()) await setImmediate();
    const step = steps.next();
    if (step.done) return step.value;
  }
}
