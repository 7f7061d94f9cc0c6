import { type ChildProcess, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync } from "node:fs";
import { constants } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { SECOND } from "../../platform/duration.ts";
import { hasCode, toLeaseholdError } from "../../platform/errors.ts";
import { probeFile } from "../../platform/host-id.ts";

const WINDOWS = process.platform === "win32";
const POLL = 50;

// Nothing can run in a process that gets SIGKILL, but the system closes its pipes. This script waits on one:
// a second line dismisses it, and the end of input means that the group has been left without its keeper.
const GUARD = `
read group || exit
read dismissed && exit
kill -s TERM -- "-$group" || exit
kill -s CONT -- "-$group"
left=$1
while [ "$left" -gt 0 ]; do
  sleep 1
  kill -s 0 -- "-$group" || exit
  left=$((left - 1))
done
kill -s KILL -- "-$group"`;

/** A command and all that it starts. They do not outlive this process, however it ends. */
export class ProcessGroup {
  /** The command's exit status, as a shell would give it. */
  readonly exited: Promise<number>;
  readonly #leader: ChildProcess;
  readonly #guard: ChildProcess | undefined;
  readonly #stopTimeout: number;

  constructor(program: string, args: string[], stopTimeout: number) {
    this.#stopTimeout = stopTimeout;
    // On Windows, Node itself ends the children that are not detached.
    this.#guard = WINDOWS ? undefined : startGuard(stopTimeout);
    this.#leader = spawn(program, args, { stdio: "inherit", detached: !WINDOWS });
    if (this.#leader.pid !== undefined) this.#guard?.stdin?.write(`${this.#leader.pid}\n`);
    this.exited = once(this.#leader, "exit").then(
      ([status, signal]) => status ?? 128 + constants.signals[signal as NodeJS.Signals],
      (error) => Promise.reject(toLeaseholdError(error, `run ${program}`)),
    );
  }

  signalLeader(signal: NodeJS.Signals): void {
    this.#leader.kill(signal);
  }

  /** False when no member is left. */
  signalAll(signal: NodeJS.Signals | 0): boolean {
    const { pid } = this.#leader;
    try {
      return pid !== undefined && process.kill(WINDOWS ? pid : -pid, signal);
    } catch (error) {
      return !hasCode(error, "ESRCH");
    }
  }

  /** SIGTERM, and SIGKILL for whatever is left after the stop time-out. */
  async end(): Promise<void> {
    if (WINDOWS && this.signalAll(0)) spawnSync("taskkill", ["/T", "/F", "/PID", String(this.#leader.pid)]);
    const deadline = performance.now() + this.#stopTimeout;
    this.signalAll("SIGTERM");
    // A suspended process would not act on it.
    if (!WINDOWS) this.signalAll("SIGCONT");
    while (this.#isRunning() && performance.now() < deadline) await sleep(POLL);
    this.signalAll("SIGKILL");
    this.#guard?.stdin?.end(this.#leader.pid === undefined ? "" : "\n");
  }

  #isRunning(): boolean {
    return this.signalAll(0) && !holdsOnlyZombies(this.#leader.pid);
  }
}

/** In a container there may be no init to reap them, and a signal still finds them. */
function holdsOnlyZombies(group: number | undefined): boolean {
  if (process.platform !== "linux" || !existsSync("/proc/self")) return false;
  const members = readdirSync("/proc")
    .map((pid) => /^.*\) (\S) \d+ (\d+) /s.exec(probeFile(`/proc/${pid}/stat`)))
    .filter((status) => Number(status?.[2]) === group);
  return members.length > 0 && members.every((status) => status?.[1] === "Z");
}

function startGuard(stopTimeout: number): ChildProcess {
  // Its name leaves out the product's, or killing by that name would take it along.
  const args = ["-c", GUARD, "group-guard", String(Math.ceil(stopTimeout / SECOND))];
  const guard = spawn("/bin/sh", args, { stdio: ["pipe", "ignore", "ignore"], detached: true, cwd: "/" });
  guard.on("error", () => process.emitWarning("Without /bin/sh, a SIGKILL here leaves the command running."));
  guard.stdin.on("error", () => undefined);
  guard.unref();
  return guard;
}
