import { HOUR, SECOND } from "../../platform/duration.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { serial } from "../../platform/serial.ts";
import type { Cancel } from "../../platform/timer.ts";
import { explain } from "../sqlite/driver.ts";
import { readMeta } from "../sqlite/meta.ts";
import type { Reset } from "../storage/open.ts";
import type { Method } from "./attempt.ts";
import { type RekeyPlan, rekey } from "./policy.ts";
import type { DeferralDetails } from "./preconditions.ts";
import { requireOpen } from "./rotation.ts";
import { defer, isDue, nextAttemptAt, rekeyUrgency, type Schedule } from "./schedule.ts";
import { type RekeyStatus, rekeyStatus } from "./status.ts";

/** Timers do not advance while a computer sleeps, so the schedule is checked at least this often. */
const LONGEST_WAIT = HOUR;
const ANSWER_WITHIN = 30 * SECOND;

interface RekeyerOptions extends Omit<RekeyPlan, "method" | "mayBlock" | "allowed"> {
  automatic: boolean;
  mayRekey(status: RekeyStatus): Promise<boolean>;
  afterReset(reset: Reset): Promise<void>;
}

/** Runs rekeys one at a time, on request or on schedule, and updates the schedule after each. */
export class Rekeyer {
  #options: RekeyerOptions;
  #serially = serial();
  #cancelTimer: Cancel | undefined;

  constructor(options: RekeyerOptions) {
    this.#options = options;
  }

  get schedule(): Schedule {
    const { last_rotated_at = "", deferral } = this.#options.records.current;
    const every = this.#system.settings.rekey_every;
    return { every, lastRotatedAt: Date.parse(last_rotated_at) || 0, deferral };
  }

  /**
   * Copies the time of the last rekey from the database to the preferences. The database's value is
   * authoritative, because it is written together with the key change.
   */
  async syncRotationTime(): Promise<void> {
    const stamp = readMeta(this.#options.session.reopenable.connection, "last_rotated_at");
    await this.#options.records.change(({ last_rotated_at }) => {
      if (stamp === undefined || stamp === last_rotated_at) return {};
      if (last_rotated_at !== undefined && last_rotated_at > stamp) {
        this.#system.log("warn", "The database's last rekey is earlier than its preferences say.");
      }
      return { last_rotated_at: stamp, deferral: undefined };
    });
  }

  async start(): Promise<void> {
    const { schedule } = this;
    // If the application has always been too busy for a rekey, run it now, before it gets the database.
    const neverIdle =
      schedule.deferral?.reason === "db_busy" && rekeyUrgency(schedule, this.#now) === "overdue";
    if (neverIdle && this.#options.automatic) await this.rekeyIfDue();
    this.#scheduleNext();
  }

  rekey(method: Method): Promise<void> {
    return this.#serially(() => this.#attempt(method));
  }

  /** Rekeys if one is due. It never rejects: the status and the events report any failure. */
  rekeyIfDue(due: (schedule: Schedule, now: number) => boolean = isDue): Promise<void> {
    return this.#serially(async () => {
      if (!due(this.schedule, this.#now)) return this.#scheduleNext();
      await this.#attempt("export", await this.#askApplication()).catch(() => undefined);
    });
  }

  /** Resolves when no rekey is running any more. */
  stop(): Promise<void> {
    this.#cancelTimer?.();
    return this.#serially(async () => undefined);
  }

  /** No answer counts as a no, because opening and closing the database wait for this. */
  #askApplication(): Promise<boolean> {
    return new Promise((resolve) => {
      const cancel = this.#system.clock.after(ANSWER_WITHIN, () => resolve(false));
      const answer = this.#options.mayRekey(rekeyStatus(this.schedule, this.#now));
      answer.then(resolve, () => resolve(false)).finally(cancel);
    });
  }

  get #system() {
    return this.#options.session.dbFile.system;
  }

  get #now(): number {
    return this.#system.clock.now();
  }

  get #runsOnTimer(): boolean {
    return this.#options.automatic && this.#options.session.reopenable.connection.open;
  }

  #scheduleNext(): void {
    this.#cancelTimer?.();
    if (!this.#runsOnTimer) return;
    const wait = Math.min(LONGEST_WAIT, nextAttemptAt(this.schedule, this.#now) - this.#now);
    this.#cancelTimer = this.#system.clock.after(wait, () => {
      void this.rekeyIfDue((schedule, now) => nextAttemptAt(schedule, now) <= now);
    });
  }

  async #attempt(method: Method, allowed = true): Promise<void> {
    const { session, records, afterReset } = this.#options;
    requireOpen(session.reopenable);
    try {
      const mayBlock = rekeyUrgency(this.schedule, this.#now) === "overdue";
      const reset = await rekey({ ...this.#options, method, mayBlock, allowed });
      const { connection } = session.reopenable;
      const stamp = connection.open ? readMeta(connection, "last_rotated_at") : undefined;
      await records.change(() => ({
        last_rotated_at: stamp ?? new Date(this.#now).toISOString(),
        deferral: undefined,
      }));
      await (reset ? afterReset(reset) : records.emit({ event: "resume_local_rekey_success" }));
    } catch (thrown) {
      const explained = explain(thrown, `rekey ${session.dbFile.layout.file}`);
      const error = explained.code === "CANCELLED" ? explained : await this.#recordDeferral(explained);
      throw error.code === "SQL_FAILED" ? new LeaseholdError("REKEY_FAILED", error.message, error) : error;
    } finally {
      this.#scheduleNext();
    }
  }

  /** Schedules the next attempt. If `error` is a deferral, returns it with that schedule in its details. */
  async #recordDeferral(error: LeaseholdError): Promise<LeaseholdError> {
    const { records } = this.#options;
    const deferred =
      error.code === "REKEY_PRECONDITION_FAILED" ? (error.details as DeferralDetails) : undefined;
    const cause = deferred?.check === "application_ready" ? "not_ready" : (deferred?.reason ?? "failed");
    const now = this.#now;
    await records.change(({ deferral }) => ({
      deferral: defer({ ...this.schedule, deferral }, cause, now, this.#system.random()),
    }));
    if (!deferred) return error;
    const { attempts, next_attempt_at } = rekeyStatus(this.schedule, now);
    const retry_scheduled = this.#runsOnTimer;
    const details = {
      ...deferred,
      retry_scheduled,
      next_attempt_at: retry_scheduled ? next_attempt_at : null,
    };
    await records.emit({
      event: "resume_local_rekey_deferred",
      ...details,
      attempts,
      last_attempt_at: new Date(now).toISOString(),
    });
    return new LeaseholdError(error.code, error.message, { remedy: error.remedy, details });
  }
}
