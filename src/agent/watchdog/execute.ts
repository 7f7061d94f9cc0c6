import type { ChildProcess } from "node:child_process";
import { formatDuration } from "../../platform/duration.ts";
import { codeOf } from "../../platform/errors.ts";
import { startTimer } from "../../platform/timer.ts";
import type { Command } from "./service.ts";

/** Environment variables that services must not inherit: the agent's secrets, and its systemd notification socket. */
const PRIVATE = /^(NOTIFY_SOCKET$|LEASEHOLD_(?!AGENT_|APP_))/;

export interface Outcome {
  /** Undefined if the command could not be run, or did not end by itself. */
  status: number | undefined;
  /** Completes "The command ...". */
  description: string;
}

export interface ExecuteOptions {
  directory: string;
  timeout: number;
  signal: AbortSignal;
}

/** Runs a command until it exits. It does not wait for processes that the command leaves in the background. */
export async function execute([program, ...args]: Command, bounds: ExecuteOptions): Promise<Outcome> {
  const { spawn } = process.getBuiltinModule("node:child_process");
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !PRIVATE.test(name)));
  try {
    // A service must outlive the agent, so it shares neither its process group nor a pipe with it.
    const options = {
      cwd: bounds.directory,
      env,
      detached: true,
      stdio: "ignore",
      windowsHide: true,
    } as const;
    return await outcomeOf(spawn(program, args, options), bounds);
  } catch (error) {
    return { status: undefined, description: `could not be run (${codeOf(error)})` };
  }
}

async function outcomeOf(child: ChildProcess, { timeout, signal }: ExecuteOptions): Promise<Outcome> {
  const abandon = (description: string): void => {
    kill(child);
    finish({ status: undefined, description });
  };
  const onAbort = (): void => abandon("was cut short");
  const cancelTimer = startTimer(timeout, () => abandon(`was killed after ${formatDuration(timeout)}`));
  signal.addEventListener("abort", onAbort);
  let finish: (outcome: Outcome) => void;
  try {
    return await new Promise((resolve, reject) => {
      finish = resolve;
      child.on("error", reject).on("exit", (status, endedBy) => {
        const description = endedBy ? `was ended by ${endedBy}` : `exited with ${status}`;
        resolve({ status: status ?? undefined, description });
      });
    });
  } finally {
    cancelTimer();
    signal.removeEventListener("abort", onAbort);
  }
}

function kill(child: ChildProcess): void {
  child.unref();
  try {
    if (child.pid !== undefined)
      process.kill(process.platform === "win32" ? child.pid : -child.pid, "SIGKILL");
  } catch {
    // The process has just exited, or now belongs to another user.
  }
}
