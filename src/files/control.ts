import { LeaseholdError } from "../platform/errors.ts";

/** How a caller follows a long operation, and stops it. */
export interface Control {
  /** Aborting fails the operation with `CANCELLED`, and leaves every file as it was or whole. */
  signal?: AbortSignal | undefined;
  /** Bytes of plaintext done so far, and how many there are in all where that is known. */
  onProgress?: ((done: number, total: number | undefined) => void) | undefined;
  /**
   * Lets the calling thread share the work, with synchronous I/O. It saves starting a thread, and suits
   * a command that has nothing else to do.
   */
  blocking?: boolean | undefined;
}

function cancelled(): LeaseholdError {
  return new LeaseholdError("CANCELLED", "Interrupted. No file was left half written.");
}

export function stopIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw cancelled();
}

/** Stops waiting for a source that has gone quiet, such as a pipe, as soon as `signal` aborts. */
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
