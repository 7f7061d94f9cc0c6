import { type Cancel, systemClock } from "../platform/clock.ts";
import { SECOND } from "../platform/duration.ts";
import type { JsonObject } from "../platform/json.ts";
import type { Answer } from "./answer.ts";
import { assertPackageName, Checker } from "./checker.ts";
import { elapsed } from "./connection.ts";
import { type AgentOptions, milliseconds, targetOf } from "./target.ts";

const QUICK_RETRY = 100;
const SLOW_RETRY = SECOND;
/** An agent says `connecting` for a minute at most. */
const CONNECTING_SECONDS = 70;

export interface CheckOptions extends AgentOptions {
  package: string;
  /** How long to wait for the outcome while the agent says `connecting`. Default 70. */
  connectingSeconds?: number | undefined;
}

export interface WatchOptions extends CheckOptions {
  /** How often to ask again, besides being told of each change. Default 60. */
  intervalSeconds?: number | undefined;
  /** How long a running program gives a vanished agent to come back. Default 5. */
  reconnectSeconds?: number | undefined;
}

/** A package's standing, kept up to date. It does not keep the process alive. */
export interface Watcher {
  readonly answer: Answer;
  readonly licensed: boolean;
  readonly features: JsonObject;
  close(): void;
}

/** Resolves once there is an answer, yes or no. `onChange` is told of each later one that differs. */
export async function watch(options: WatchOptions, onChange?: (answer: Answer) => void): Promise<Watcher> {
  const keepAlive = setInterval(() => undefined, 2 ** 30);
  try {
    // Modules that load beside an awaiting one can block for seconds, which must not be the agent's time.
    await new Promise((resolve) => setImmediate(resolve));
    return await new Promise((resolve) => new PackageWatcher(options, resolve, onChange));
  } finally {
    clearInterval(keepAlive);
  }
}

/** Asks once. An absent or untrustworthy agent is a no; only a wrong option or vendor file throws. */
export async function check(options: CheckOptions): Promise<Answer> {
  const watcher = await watch(options);
  watcher.close();
  return watcher.answer;
}

function hasChanged(before: Answer, after: Answer): boolean {
  const summary = ({ licensed, reason, mode, expiry_date, features }: Answer): string =>
    JSON.stringify([licensed, reason, mode, expiry_date, features]);
  return summary(before) !== summary(after);
}

/** Stands between the agent's replies and the program, and holds back those that the rules say to sit out. */
class PackageWatcher implements Watcher {
  readonly #name: string;
  readonly #checker: Checker;
  readonly #waits: { interval: number; reconnect: number; connecting: number };
  readonly #onFirst: (watcher: Watcher) => void;
  #onChange: ((answer: Answer) => void) | undefined;
  #answer: Answer | undefined;
  /** Counts connections, so that the last words of one that is over are not heard. */
  #attempt = 0;
  #unreachableSince: number | undefined;
  #cancelNext: Cancel | undefined;
  #cancelConnectingWait: Cancel | undefined;

  constructor(
    options: WatchOptions,
    onFirst: (watcher: Watcher) => void,
    onChange?: (answer: Answer) => void,
  ) {
    this.#checker = new Checker(targetOf(options));
    assertPackageName(options.package);
    this.#name = options.package;
    this.#waits = {
      interval: milliseconds("intervalSeconds", options.intervalSeconds ?? 60, 0.01),
      reconnect: milliseconds("reconnectSeconds", options.reconnectSeconds ?? 5, 0),
      connecting: milliseconds("connectingSeconds", options.connectingSeconds ?? CONNECTING_SECONDS, 0),
    };
    this.#onFirst = onFirst;
    this.#onChange = onChange;
    this.#checker.connect();
    this.#ask("WATCH");
  }

  get answer(): Answer {
    return this.#answer as Answer;
  }

  get licensed(): boolean {
    return this.answer.licensed;
  }

  get features(): JsonObject {
    return this.answer.features;
  }

  close(): void {
    this.#onChange = undefined;
    this.#disconnect();
    this.#cancelConnectingWait?.();
  }

  #disconnect(): void {
    this.#attempt++;
    this.#cancelNext?.();
    this.#checker.close();
  }

  #ask(op: "CHECK" | "WATCH"): void {
    const attempt = this.#attempt;
    const askedAt = elapsed();
    const onAnswer = (answer: Answer): void => {
      if (attempt !== this.#attempt) return;
      if (answer.ok) this.#handleAnswer(answer);
      else this.#reconnect(answer, askedAt);
    };
    this.#checker.ask(op, this.#name, onAnswer, true);
  }

  #handleAnswer(answer: Answer): void {
    this.#unreachableSince = undefined;
    this.#cancelNext?.();
    this.#cancelNext = systemClock.after(this.#waits.interval, () => this.#ask("CHECK"));
    if (answer.reason === "connecting") this.#cancelConnectingWait ??= this.#waitWhileConnecting(answer);
    else this.#publish(answer);
  }

  #reconnect(failure: Answer, askedAt: number): void {
    this.#disconnect();
    this.#unreachableSince ??= elapsed();
    // The agent is given up only after an attempt that began late: a busy program hears of an early one late.
    const unreachableFor = Math.max(0, askedAt - this.#unreachableSince);
    const keepsLastAnswer =
      this.#answer?.licensed &&
      failure.reason === "agent_unreachable" &&
      unreachableFor < this.#waits.reconnect;
    this.#cancelNext = systemClock.after(keepsLastAnswer ? QUICK_RETRY : SLOW_RETRY, () =>
      this.#ask("WATCH"),
    );
    if (!keepsLastAnswer) this.#publish(failure);
  }

  /** The wait is bounded, or an impostor could keep a program running by saying `connecting` for ever. */
  #waitWhileConnecting(connecting: Answer): Cancel {
    const asleep = (): number => systemClock.uptime() - systemClock.awake();
    const before = asleep();
    return systemClock.after(this.#waits.connecting, () => {
      // Each waking gives the agent another try.
      if (asleep() - before > SECOND) this.#cancelConnectingWait = this.#waitWhileConnecting(connecting);
      else this.#publish(connecting);
    });
  }

  #publish(answer: Answer): void {
    const before = this.#answer;
    this.#answer = answer;
    this.#cancelConnectingWait?.();
    this.#cancelConnectingWait = undefined;
    if (!before) this.#onFirst(this);
    // In a task of its own: after `watch` has resolved, and where a listener that throws spoils no reading.
    else if (hasChanged(before, answer)) setImmediate(() => this.#onChange?.(answer));
  }
}
