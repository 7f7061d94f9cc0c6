import { spawn } from "node:child_process";

export interface Outcome {
  succeeded: boolean;
  stdout: Buffer;
  stderr: string;
}

interface RunOptions {
  /** Standard input. Pass secrets here and never as arguments, which other users can see. */
  input?: Uint8Array | string | undefined;
  env?: Record<string, string>;
  cwd?: string;
  signal: AbortSignal;
}

/**
 * Runs a program until it exits, or kills it when the signal aborts. Rejects only if it could not start or
 * was aborted.
 */
export function runProgram(
  program: string,
  args: string[],
  { input, env, ...options }: RunOptions,
): Promise<Outcome> {
  options.signal.throwIfAborted();
  return new Promise((resolve, reject) => {
    const child = spawn(program, args, {
      ...options,
      env: { ...process.env, ...env },
      killSignal: "SIGKILL",
      windowsHide: true,
    });
    const stdout: Buffer[] = [];
    let stderr = "";
    child.on("error", reject);
    child.on("close", (status) =>
      resolve({ succeeded: status === 0, stdout: Buffer.concat(stdout), stderr }),
    );
    child.stdout.on("data", (data: Buffer) => stdout.push(data));
    child.stderr.on("data", (data: Buffer) => {
      stderr += data;
    });
    child.stdin.on("error", () => undefined).end(input);
  });
}
