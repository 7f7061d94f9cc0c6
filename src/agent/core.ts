import { backoff } from "../platform/backoff.ts";
import type { Cancel } from "../platform/clock.ts";
import { SECOND } from "../platform/duration.ts";
import { type ErrorCode, LeaseholdError, toLeaseholdError } from "../platform/errors.ts";
import { serial } from "../platform/serial.ts";
import type { Reason } from "../protocol/verdict.ts";
import { Connecting } from "./connecting.ts";
import { type AgentContext, checkpointInterval } from "./context.ts";
import { Ledger } from "./ledger.ts";
import type { Licensing } from "./licensing.ts";
import type { Parts } from "./parts.ts";
import type { Rider } from "./rider.ts";
import { Riders } from "./riders.ts";
import { hardwareProblem, isHardwareBound } from "./seat/credential.ts";
import { retryAfterIn } from "./seat/exchange.ts";
import { contactServer, needsServer } from "./seat/heartbeat.ts";
import { startingWith } from "./seat/order.ts";
import { type Attempts, delayToNextContact } from "./seat/schedule.ts";
import { type Credential, isDecommissioned } from "./state/state.ts";
import { StateStore } from "./state/store.ts";
import { type Status, statusOf } from "./status.ts";
import { Alarm } from "./time/alarm.ts";
import type { Gap } from "./time/running.ts";
import { timeToNextChange } from "./verdict/verdict.ts";
import { licensingOf } from "./view.ts";

const OBSTACLES: Partial<Record<ErrorCode, Reason>> = {
  KEYSTORE_LOCKED: "keystore_locked",
  KEYSTORE_UNREACHABLE: "keystore_unreachable",
  KEYSTORE_CORRUPT: "keystore_corrupt",
  ADDON_MISSING: "keystore_unreachable",
  DISK_FULL: "state_unwritable",
  READ_ONLY: "state_unwritable",
};

const RELOAD = { base: SECOND / 2, cap: 5 * SECOND, jitter: 0.2 };

/** Decides when things happen: loading, heartbeats, saves and news. It runs one procedure at a time. */
export class Core {
  readonly licensing: Licensing;
  readonly store: StateStore;
  readonly #parts: Parts;
  readonly #ledger: Ledger;
  readonly #connecting: Connecting;
  readonly #inTurn = serial();
  readonly #closing = new AbortController();
  readonly #contactAlarm: Alarm;
  readonly #changeAlarm: Alarm;
  readonly #checkpointAlarm: Alarm;
  #stopWatchingClock: Cancel | undefined;
  #startedWith: Credential | undefined;
  #attempts: Attempts = { failures: 0, retryAfter: 0 };
  #loadError: LeaseholdError | undefined;
  #lastLogged = "";
  #contactQueued = false;
  #starting: Promise<void> | undefined;
  #closed: Promise<void> | undefined;

  constructor(context: AgentContext) {
    const { clock, log } = context;
    this.store = new StateStore(context);
    this.#ledger = new Ledger(context, this.store, (gap) => this.#afterGap(gap));
    this.#connecting = new Connecting(this.#ledger);
    const heartbeatSoon = (): void => this.#contactSoon();
    this.#parts = {
      context,
      ledger: this.#ledger,
      riders: new Riders(log),
      signal: this.#closing.signal,
      heartbeatSoon,
    };
    this.licensing = licensingOf(this.#parts);
    this.#contactAlarm = new Alarm(clock, heartbeatSoon);
    this.#changeAlarm = new Alarm(clock, () => this.#ledger.announce());
    this.#checkpointAlarm = new Alarm(clock, () => this.#checkpoint());
    this.#ledger.onChange(() => {
      const connecting = this.#ledger.connectingTimeLeft() || Number.POSITIVE_INFINITY;
      this.#changeAlarm.set(Math.min(connecting, timeToNextChange(this.#ledger.situation())));
    });
  }

  carry(rider: Rider): void {
    this.#parts.riders.add(rider);
  }

  /** Begins to run by itself, in a directory that `store` has claimed. Resolves when the state has been tried once. */
  start(credential?: Credential): Promise<void> {
    const { context } = this.#parts;
    this.#startedWith = credential;
    this.#stopWatchingClock = context.clock.onJump(() => this.#ledger.announce());
    this.#checkpointAlarm.set(checkpointInterval(context));
    this.#starting = this.#inTurn(() => this.#load(false)).then(
      () => this.#contactSoon(),
      () => this.#scheduleContact(),
    );
    return this.#starting;
  }

  /** Runs a procedure on the loaded state, then looks afresh at when the server is next due. */
  run<T>(procedure: (parts: Parts) => Promise<T>, { replaceCorrupt = false } = {}): Promise<T> {
    return this.#inTurn(async () => {
      this.#refuseIfClosed();
      try {
        await this.#load(replaceCorrupt);
        return await this.#connecting.endedBy(() => procedure(this.#parts));
      } finally {
        this.#ledger.announce();
        this.#scheduleContact();
      }
    });
  }

  /** One round with the server. */
  contact(): Promise<void> {
    return this.run(async (parts) => {
      try {
        await contactServer(parts);
        this.#attempts = { failures: 0, retryAfter: 0 };
        this.#lastLogged = "";
      } catch (error) {
        this.#connecting.afterFailure();
        throw this.#failed(error);
      }
    });
  }

  status(): Status {
    return statusOf(this.#parts, this.#loadError, this.store.identity?.machineId);
  }

  /** Resolves when the verdict is no longer `connecting`, or else when the attempt under way is over. */
  async settled(): Promise<void> {
    this.#refuseIfClosed();
    await this.#starting;
    if (this.licensing.standing().reason === "connecting") await this.idle();
  }

  /** Resolves when all that has been set going is over. */
  async idle(): Promise<void> {
    do await this.#inTurn(() => this.#ledger.saved());
    while (this.#contactQueued);
  }

  /** With `erase`, the directory is left as before a first run. */
  close({ erase = false } = {}): Promise<void> {
    this.#closing.abort();
    for (const alarm of [this.#contactAlarm, this.#changeAlarm, this.#checkpointAlarm]) alarm.stop();
    this.#stopWatchingClock?.();
    this.#closed ??= this.#inTurn(async () => {
      await this.#parts.riders.close();
      await this.#ledger.close();
      if (erase && this.#ledger.isOpen) await this.store.erase(this.#ledger.keys);
    }).finally(() => this.store.release());
    return this.#closed;
  }

  #refuseIfClosed(): void {
    if (this.#closing.signal.aborted) throw new LeaseholdError("USAGE", "The agent has been closed.");
  }

  async #load(replaceCorrupt: boolean): Promise<void> {
    const { ledger, riders } = this.#parts;
    if (!ledger.isOpen) {
      try {
        const { state, keys } = await this.store.load(replaceCorrupt || this.#boundToChangedHost());
        const sameBoot = ledger.open(state, keys);
        this.#loadError = undefined;
        this.#attempts = { failures: 0, retryAfter: 0 };
        await this.#connecting.atStart(sameBoot, this.#startedWith && startingWith(state, this.#startedWith));
      } catch (error) {
        this.#loadError = this.#failed(error);
        // One hiccup of the keystore, as the agent is restarted, must not stop the programs that run.
        const isHiccup = this.#loadError.code === "KEYSTORE_UNREACHABLE" && this.#attempts.failures === 1;
        if (!isHiccup) ledger.obstruct(OBSTACLES[this.#loadError.code] ?? "state_unreadable");
        throw this.#loadError;
      }
      await riders.open(ledger.keys);
      // The keystore may have been locked when the machine was decommissioned.
      if (isDecommissioned(ledger.state)) await riders.forget();
    }
    await riders.open(ledger.keys);
  }

  /** A new host id makes the file keystore unreadable, but a licence bound to the other parts needs nothing from it. */
  #boundToChangedHost(): boolean {
    const credential = this.#startedWith;
    if (!credential || !this.store.identity?.hostChanged || !isHardwareBound(credential)) return false;
    return hardwareProblem(credential, this.#parts.context.host) === undefined;
  }

  #afterGap(gap: Gap): void {
    if (!this.#connecting.afterGap(gap)) return;
    this.#attempts = { failures: 0, retryAfter: 0 };
    this.#contactSoon();
    queueMicrotask(() => this.#ledger.announce());
  }

  #contactSoon(): void {
    if (this.#contactQueued || this.#closing.signal.aborted) return;
    this.#contactQueued = true;
    void this.#inTurn(async () => {
      this.#contactQueued = false;
    });
    this.contact().catch(() => undefined);
  }

  #scheduleContact(): void {
    const random = this.#parts.context.random();
    if (!this.#ledger.isOpen) this.#contactAlarm.set(backoff(this.#attempts.failures, RELOAD, random));
    else if (!needsServer(this.#ledger.state)) this.#contactAlarm.set(Number.POSITIVE_INFINITY);
    else {
      // An order that a person left behind has failed once already, although not in a round of ours.
      const failures = this.#attempts.failures || (this.#ledger.state.order ? 1 : 0);
      const attempts = { ...this.#attempts, failures };
      this.#contactAlarm.set(delayToNextContact(this.#ledger.situation(), attempts, random));
    }
  }

  #checkpoint(): void {
    this.#checkpointAlarm.set(checkpointInterval(this.#parts.context));
    const { state } = this.#ledger.situation();
    if (state.activated || this.#ledger.saveError) void this.#ledger.save();
  }

  /** Counts a failure, and logs it unless it is the last one over again. */
  #failed(thrown: unknown): LeaseholdError {
    const error = toLeaseholdError(thrown);
    this.#attempts = { failures: this.#attempts.failures + 1, retryAfter: retryAfterIn(error) };
    if (error.message !== this.#lastLogged && !this.#closing.signal.aborted) {
      this.#parts.context.log("warn", error.message, { code: error.code, remedy: error.remedy });
    }
    this.#lastLogged = error.message;
    return error;
  }
}
