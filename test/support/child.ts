/** Real processes, for tests, benchmarks and the demo. Nothing here depends on the test runner. */
import { type ChildProcess, spawn } from "node:child_process";
import { createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

/** The built command. TEST_COMMAND names an installed copy's `main.cjs` instead. */
export const COMMAND = process.env.TEST_COMMAND ?? join(import.meta.dirname, "../../dist/cli/main.cjs");

export interface ChildOptions {
  cwd?: string;
  env?: Record<string, string | undefined>;
  input?: string | Uint8Array;
}

export class Child {
  readonly process: ChildProcess;
  readonly finished: Promise<this>;
  status: number | null = null;
  signal: NodeJS.Signals | null = null;
  stderr = "";
  #output: Buffer[] = [];
  #ended = false;

  constructor(program: string, args: string[], { cwd, env, input }: ChildOptions = {}) {
    this.process = spawn(program, args, { cwd, env: { ...process.env, ...env } });
    this.process.stdout?.on("data", (data) => this.#output.push(data));
    this.process.stderr?.on("data", (data) => {
      this.stderr += data;
    });
    this.process.stdin?.on("error", () => undefined).end(input);
    this.finished = new Promise((resolve, reject) => {
      this.process.on("error", reject).on("close", (status, signal) => {
        [this.status, this.signal, this.#ended] = [status, signal, true];
        resolve(this);
      });
    });
  }

  get bytes(): Buffer {
    return Buffer.concat(this.#output);
  }

  get stdout(): string {
    return this.bytes.toString();
  }

  get json() {
    return JSON.parse(this.stdout);
  }

  get running(): boolean {
    return !this.#ended;
  }

  /** Waits until either stream has shown `pattern`. */
  waitForOutput(pattern: RegExp): Promise<RegExpExecArray> {
    return until(`the process to say ${pattern}`, () => {
      const match = pattern.exec(this.stdout + this.stderr);
      if (!match && this.#ended) throw new Error(`It ended before saying ${pattern}:\n${this.stderr}`);
      return match;
    });
  }

  stop(signal: NodeJS.Signals = "SIGTERM"): Promise<this> {
    this.process.kill(signal);
    return this.finished;
  }
}

export function spawnLeasehold(args: string[], options?: ChildOptions): Child {
  return new Child(process.execPath, [COMMAND, ...args], options);
}

/** Runs the command to its end, whatever its exit status. */
export function leasehold(args: string[], options?: ChildOptions): Promise<Child> {
  return spawnLeasehold(args, options).finished;
}

/** Runs the command with `--json` and returns the parsed output. Throws if the command fails. */
export async function leaseholdJson(args: string[], options?: ChildOptions) {
  const run = await leasehold([...args, "--json"], options);
  if (run.status !== 0) throw new Error(`leasehold ${args.join(" ")} exited ${run.status}:\n${run.stderr}`);
  return run.json;
}

export async function until<T>(what: string, probe: () => T | Promise<T>, timeout = 60_000) {
  const deadline = performance.now() + timeout;
  for (;;) {
    const value = await probe();
    if (value) return value;
    if (performance.now() > deadline) throw new Error(`Gave up waiting for ${what}.`);
    await sleep(20);
  }
}

export function freePort(): Promise<number> {
  return new Promise((resolve) => {
    const server = createServer().listen(0, "127.0.0.1", () => {
      const { port } = server.address() as { port: number };
      server.close(() => resolve(port));
    });
  });
}
