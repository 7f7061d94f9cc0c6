import { keepAlive } from "../platform/timer.ts";

/** Resolves when the process is asked to stop. A second signal ends it at once. */
export function stopSignal(): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    const stop = (signal: NodeJS.Signals): void => {
      process.off("SIGTERM", stop).off("SIGINT", stop);
      resolve(signal);
    };
    process.on("SIGTERM", stop).on("SIGINT", stop);
  });
}

/** Like `stopSignal`, and also keeps the process alive until the signal arrives. */
export function untilStopped(): Promise<NodeJS.Signals> {
  return stopSignal().finally(keepAlive());
}
