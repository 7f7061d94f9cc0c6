import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type Child, type ChildOptions, spawnLeasehold } from "../test/support/child.ts";

/** One run of the demo: its temporary directory, the processes started there, and the narration. */
export class Demo {
  readonly directory = mkdtempSync(join(tmpdir(), "leasehold-demo-"));
  #children: Child[] = [];
  #step = 0;

  narrate(sentence: string): void {
    console.log(`\n${++this.#step}. ${sentence}`);
  }

  /** Shows an outcome, or ends the demo if it did not happen. */
  expect(outcome: string, happened: unknown): void {
    if (!happened) throw new Error(`expected: ${outcome}`);
    console.log(`   ok: ${outcome}`);
  }

  /** Prints a command and starts it in the demo's directory. A string is split at its spaces. */
  start(command: string | string[], options: ChildOptions = {}): Child {
    const args = typeof command === "string" ? command.split(" ") : command;
    const shown = args.map((arg) => (arg.length > 60 ? `${arg.slice(0, 24)}...` : arg));
    console.log(`   $ leasehold ${shown.map((arg) => (/[\s"]/.test(arg) ? `'${arg}'` : arg)).join(" ")}`);
    return this.startQuietly(args, options);
  }

  /** Runs a command to its end, and throws if it exits with another status than `status`. */
  async run(command: string | string[], { status = 0, ...options }: ChildOptions & { status?: number } = {}) {
    const child = await this.start(command, options).finished;
    if (child.status !== status)
      throw new Error(`it exited ${child.status}, not ${status}:\n${child.stderr}`);
    return child;
  }

  startQuietly(args: string[], { env, ...options }: ChildOptions = {}): Child {
    // The file keystore keeps the demo out of the developer's own keyring.
    const settings = { LEASEHOLD_KEYSTORE_BACKEND: "file", ...env };
    const child = spawnLeasehold(args, { cwd: this.directory, env: settings, ...options });
    this.#children.push(child);
    return child;
  }

  async cleanUp(): Promise<void> {
    await Promise.all(this.#children.filter((child) => child.running).map((child) => child.stop()));
    rmSync(this.directory, { recursive: true, force: true });
  }
}
