import { LeaseholdError } from "../platform/errors.ts";

/** Options for following the progress of a long operation and for cancelling it. */
export interface Control {
  /**
   * Aborting fails the operation with `CANCELLED`. Each file is then either unchanged or completely written.
   */
  signal?: AbortSignal | undefined;
  /** Receives the number of plaintext bytes processed so far, and the total if it is known. */
  onProgress?: ((done: number, total: number | undefined) => void) | undefined;
  /**
   * Lets the calling thread do part of the work, with synchronous I/O. This avoids starting one worker
   * thread, and suits a command that has nothing else to do.
   */
  blocking?: boolean | undefined;
}

function cancelled(): LeaseholdError {
  return new LeaseholdError("CANCELLED", "Interrupted. No file was left half written.");
}

export function stopIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw cancelled();
}

/** Yields from `source`, but throws as soon as `signal` aborts, even while waiting on an idle pipe. */
export async function* untilAborted<T>(
  source: AsyncIterable<T>,
  signal: AbortSignal,
): AsyncGenerator<T, void> {
  const iterator = source[Symbol.asyncIterator]();
  let interrupt = (): void => undefined;
  const onAbort = (): void => interrupt();
  signal.addEventListener("abort", onAbort);
  try {
    for (;;) {
      stopIfAborted(signal);
      const step = await new Promise<IteratorResult<T>>((resolve, reject) => {
        interrupt = () => reject(cancelled());
        iterator.next().then(resolve, reject);
      });
      if (step.done) return;
      yield step.value;
    }
  } finally {
    signal.removeEventListener("abort", onAbort);
    iterator.return?.().catch(() => undefined);
  }
}
