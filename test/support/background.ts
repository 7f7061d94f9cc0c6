import { onTestFinished } from "vitest";
import { type Child, type ChildOptions, spawnLeasehold } from "./child.ts";

/** Kills the process when the current test ends. */
export function killAfterTest(child: Child): Child {
  onTestFinished(async () => {
    if (child.running) await child.stop("SIGKILL");
  });
  return child;
}

export function startLeasehold(args: string[], options?: ChildOptions): Child {
  return killAfterTest(spawnLeasehold(args, options));
}
