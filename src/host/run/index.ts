import { type Answer, notLicensed } from "../../client/answer.ts";
import { type WatchOptions, watch } from "../../client/watch.ts";
import { ProcessGroup } from "./group.ts";

/** A terminal sends these to a whole group. The rest are meant for one process, which tells its own children. */
const TERMINAL_SIGNALS: NodeJS.Signals[] = ["SIGINT", "SIGQUIT", "SIGWINCH", "SIGCONT"];
const OTHER_SIGNALS: NodeJS.Signals[] = ["SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"];

export interface RunOptions extends WatchOptions {
  program: string;
  args: string[];
  stopTimeout: number;
}

/** Runs a program while its package is licensed. Resolves to its exit status, or throws `NOT_LICENSED`. */
export async function runLicensed({ program, args, stopTimeout, ...options }: RunOptions): Promise<number> {
  let refuse: (answer: Answer) => void;
  const refused = new Promise<Answer>((resolve) => {
    refuse = resolve;
  });
  const license = await watch(options, (answer) => answer.licensed || refuse(answer));
  let group: ProcessGroup | undefined;
  const stopForwarding = forwardSignals(() => group);
  try {
    if (!license.answer.licensed) throw notLicensed(license.answer);
    group = new ProcessGroup(program, args, stopTimeout);
    const outcome = await Promise.race([group.exited, refused]);
    if (typeof outcome !== "number") throw notLicensed(outcome);
    return outcome;
  } finally {
    license.close();
    // Also after an ordinary exit: what the program left behind would run on unchecked.
    await group?.end();
    stopForwarding();
  }
}

/** It listens before the group exists, so that no signal falls between the two. */
function forwardSignals(group: () => ProcessGroup | undefined): () => void {
  const signals = [...TERMINAL_SIGNALS, ...OTHER_SIGNALS];
  const forward = (signal: NodeJS.Signals): void => {
    if (TERMINAL_SIGNALS.includes(signal)) group()?.signalAll(signal);
    else group()?.signalLeader(signal);
  };
  // Suspended alone, this process would leave the program running unchecked. SIGTSTP would not do for the
  // group: the system discards it where no shell of the same session could resume them.
  const suspend = (): void => {
    group()?.signalAll("SIGSTOP");
    process.kill(process.pid, "SIGSTOP");
  };
  for (const signal of signals) process.on(signal, forward);
  process.on("SIGTSTP", suspend);
  return () => {
    process.off("SIGTSTP", suspend);
    for (const signal of signals) process.off(signal, forward);
  };
}
