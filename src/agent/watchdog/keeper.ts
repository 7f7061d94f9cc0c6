import { backoff } from "../../platform/backoff.ts";
import type { Cancel, Clock } from "../../platform/clock.ts";
import { MINUTE, SECOND } from "../../platform/duration.ts";
import type { Log } from "../../platform/log.ts";
import { execute, type Outcome } from "./execute.ts";
import type { Command, Service } from "./service.ts";

const FIRST_RETRY = 2 * SECOND;
const LONGEST_START_RETRY = 5 * MINUTE;
const CLOSING_GRACE = 2 * SECOND;

/** `leave` is for the moments in which the agent does not know yet. */
export type Order = "run" | "stop" | "leave";

export interface ServiceStatus {
  name: string;
  package: string;
  /** As last seen. */
  state: "running" | "stopped" | "disabled" | "unknown";
  /** Attempts that have failed in a row, and what happened in the last. */
  failures: number;
  problem: string | undefined;
}

export interface KeeperOptions {
  clock: Clock;
  log: Log;
  interval: number;
  timeout: number;
}

/** Holds one service to its order, a command at a time. Each service has its own, so none waits for another. */
export class Keeper {
  readonly service: Service;
  readonly status: ServiceStatus;
  readonly #options: KeeperOptions;
  #order: Order = "leave";
  #pass: { order: Order; abort: AbortController; done: Promise<void> } | undefined;
  #wasAllowed = false;
  #cancelNext: Cancel | undefined;

  constructor(service: Service, options: KeeperOptions) {
    this.service = service;
    this.#options = options;
    const { name } = service;
    this.status = { name, package: service.package, state: "unknown", failures: 0, problem: undefined };
  }

  obey(order: Order): void {
    if (order === this.#order) return;
    this.#order = order;
    this.status.failures = 0;
    // A slow start must not put off a stop. A stop is left to finish: half of one could damage data.
    if (order === "stop" && this.#pass?.order === "run") this.#pass.abort.abort();
    this.#begin();
  }

  /** Leaves the service as it is. */
  async close(): Promise<void> {
    this.obey("leave");
    const timer = setTimeout(() => this.#pass?.abort.abort(), CLOSING_GRACE);
    await this.#pass?.done;
    clearTimeout(timer);
  }

  #begin(): void {
    this.#cancelNext?.();
    const order = this.#order;
    if (this.#pass || order === "leave") return;
    const abort = new AbortController();
    const { signal } = abort;
    const attempt = order === "run" ? this.#keepRunning(signal) : this.#keepStopped(signal, this.#wasAllowed);
    const done = attempt.then((problem) => {
      this.#pass = undefined;
      if (order !== this.#order || signal.aborted) return this.#begin();
      this.#record(problem);
      this.#scheduleNext();
    });
    this.#pass = { order, abort, done };
    this.#wasAllowed = order === "run";
  }

  #record(problem: string | undefined): void {
    this.status.problem = problem;
    this.status.failures = problem ? this.status.failures + 1 : 0;
    if (problem) this.#log("error", problem, { failures: this.status.failures });
  }

  #scheduleNext(): void {
    const { clock, interval } = this.#options;
    const { failures } = this.status;
    const cap = Math.max(FIRST_RETRY, interval, this.#order === "run" ? LONGEST_START_RETRY : 0);
    const retry = backoff(failures, { base: FIRST_RETRY, cap, jitter: 0.2 }, Math.random());
    this.#cancelNext = clock.after(failures > 0 ? retry : interval, () => this.#begin());
  }

  /** Resolves to what went wrong, if anything did, as does `#keepStopped`. */
  async #keepRunning(signal: AbortSignal): Promise<string | undefined> {
    const { enabled, start } = this.service;
    const seen = await this.#look(signal);
    if (seen.status === undefined) return `The status command ${seen.account}.`;
    if (seen.status === 0) return undefined;
    const asked = typeof enabled === "boolean" ? undefined : await this.#execute(enabled, signal);
    if (asked && asked.status === undefined) return `The enabled command ${asked.account}.`;
    if (asked ? asked.status !== 0 : !enabled) {
      this.status.state = "disabled";
      return undefined;
    }
    if (this.#order !== "run") return undefined;
    this.status.state = "unknown";
    const started = await this.#execute(start, signal);
    if (started.status !== 0) return `The start command ${started.account}.`;
    this.status.state = "running";
    this.#log("info", "Started a service.");
    return undefined;
  }

  async #keepStopped(signal: AbortSignal, wasAllowed: boolean): Promise<string | undefined> {
    // One that was running a moment ago is stopped without asking, in case its status command is slow.
    const isLikelyRunning = wasAllowed && ["running", "unknown"].includes(this.status.state);
    if (!isLikelyRunning && (await this.#isStopped(signal))) return undefined;
    if (this.#order !== "stop") return undefined;
    const stopped = await this.#execute(this.service.stop, signal);
    // A program that checks for itself has often gone already, and its stop command then fails.
    if (stopped.status !== 0 && (stopped.status === undefined || !(await this.#isStopped(signal)))) {
      return `The stop command ${stopped.account}.`;
    }
    this.status.state = "stopped";
    this.#log("warn", "Stopped a service that is not licensed.");
    return undefined;
  }

  async #isStopped(signal: AbortSignal): Promise<boolean> {
    const { status } = await this.#look(signal);
    return status !== undefined && status !== 0;
  }

  async #look(signal: AbortSignal): Promise<Outcome> {
    const seen = await this.#execute(this.service.status, signal);
    if (seen.status !== undefined) this.status.state = seen.status === 0 ? "running" : "stopped";
    return seen;
  }

  async #execute(command: Command, signal: AbortSignal): Promise<Outcome> {
    if (signal.aborted) return { status: undefined, account: "was cut short" };
    const { directory, timeout = this.#options.timeout } = this.service;
    return execute(command, { directory, timeout, signal });
  }

  #log(level: "info" | "warn" | "error", message: string, fields?: object): void {
    this.#options.log(level, message, {
      service: this.service.name,
      package: this.service.package,
      ...fields,
    });
  }
}
