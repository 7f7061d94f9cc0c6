import { writeSync } from "node:fs";
import { messageOf } from "../platform/errors.ts";
import { printable } from "../platform/text.ts";
import { type Answer, NOT_LICENSED_STATUS, notLicensed } from "./answer.ts";
import { milliseconds } from "./target.ts";
import { type Watcher, type WatchOptions, watch } from "./watch.ts";

export interface ProtectOptions extends WatchOptions {
  /** Winds the program down when the answer turns to no. The process exits as soon as it has finished. */
  onStop?: ((answer: Answer) => unknown) | undefined;
  /** How long `onStop` may take. Default 10. */
  stopSeconds?: number | undefined;
}

/** Resolves if the package is licensed. If it is not, now or later, the process exits with status 2. */
export async function protect(options: ProtectOptions): Promise<Watcher> {
  const stopTimeout = milliseconds("stopSeconds", options?.stopSeconds ?? 10, 0);
  const watcher = await watch(options, async (answer) => {
    if (answer.licensed) return;
    watcher.close();
    explain(answer);
    setTimeout(() => process.exit(NOT_LICENSED_STATUS), stopTimeout);
    try {
      await options.onStop?.(answer);
    } catch (error) {
      printError(`onStop failed: ${messageOf(error)}`);
    }
    process.exit(NOT_LICENSED_STATUS);
  });
  if (watcher.licensed) return watcher;
  explain(watcher.answer);
  process.exit(NOT_LICENSED_STATUS);
}

function explain(answer: Answer): void {
  const { message, remedy = "" } = notLicensed(answer);
  printError(`${message} ${remedy}`.trim());
}

/** Written at once, because the process is about to exit. */
function printError(text: string): void {
  try {
    writeSync(2, `${printable(text)}\n`);
  } catch {
    // A closed standard error must not keep the program running.
  }
}
