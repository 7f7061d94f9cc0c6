import type { Cancel } from "../../platform/clock.ts";
import { HOUR } from "../../platform/duration.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { serial } from "../../platform/serial.ts";
import { explain } from "../sqlite/driver.ts";
import { readMeta } from "../sqlite/meta.ts";
import type { Reset } from "../storage/open.ts";
import type { Method } from "./attempt.ts";
import { type RekeyPlan, rekey } from "./policy.ts";
import type { DeferralDetails } from "./preconditions.ts";
import { requireOpen } from "./rotation.ts";
import { defer, isDue, nextAttemptAt, type Schedule, standing } from "./schedule.ts";

/** Timers stand still while a laptop sleeps, so the calendar is looked at again this often. */
const LONGEST_WAIT = HOUR;

interface Parts extends Omit<RekeyPlan, "method" | "insist"> {
  automatic: boolean;
  afterReset(reset: Reset): Promise<void>;
}

/** Runs rekeys one at a time, when asked and when the schedule says, and keeps the schedule. */
export class Rekeyer {
  #parts: Parts;
  #inTurn = serial();
  #cancelTimer: Cancel | undefined;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  get schedule(): Schedule {
    const { last_rotated_at = "", deferral } = this.#parts.records.current;
    const every = this.#system.settings.rekey_every;
    return { every, lastRotatedAt: Date.parse(last_rotated_at) || 0, deferral };
  }

  /** The stamp inside the file is believed over the preferences, because it changes together with the key. */
  async crossCheck(): Promise<void> {
    const stamp = readMeta(this.#parts.session.link.connection, "last_rotated_at");
    await this.#parts.records.change(({ last_rotated_at }) => {
      if (stamp === undefined || stamp === last_rotated_at) return {};
      if (last_rotated_at !== undefined && last_rotated_at > stamp) {
        this.#system.log("warn", "The database's last rekey is earlier than its preferences say.");
      }
      return { last_rotated_at: stamp, deferral: undefined };
    });
  }

  async start(): Promise<void> {
    const { schedule } = this;
    // An application that is never idle is idle now, before it has been given the database.
    const starved = schedule.deferral?.reason === "db_busy" && standing(schedule, this.#now) === "overdue";
    if (starved && this.#parts.automatic) await this.rekeyIfDue();
    this.#arm();
  }

  rekey(method: Method): Promise<void> {
    return this.#inTurn(() => this.#attempt(method));
  }

  /** Never rejects: what went wrong is in the status and the events. */
  rekeyIfDue(due: (schedule: Schedule, now: number) => boolean = isDue): Promise<void> {
    return this.#inTurn(async () => {
      if (due(this.schedule, this.#now)) await this.#attempt("export").catch(() => undefined);
      else this.#arm();
    });
  }

  /** Resolves when no rekey is running any more. */
  stop(): Promise<void> {
    this.#cancelTimer?.();
    return this.#inTurn(async () => undefined);
  }

  get #system() {
    return this.#parts.session.vault.system;
  }

  get #now(): number {
    return this.#system.clock.now();
  }

  #arm(): void {
    this.#cancelTimer?.();
    if (!this.#parts.automatic || !this.#parts.session.link.connection.open) return;
    const wait = Math.min(LONGEST_WAIT, nextAttemptAt(this.schedule, this.#now) - this.#now);
    this.#cancelTimer = this.#system.clock.after(wait, () => {
      void this.rekeyIfDue((schedule, now) => nextAttemptAt(schedule, now) <= now);
    });
  }

  async #attempt(method: Method): Promise<void> {
    const { session, records, afterReset } = this.#parts;
    requireOpen(session.link);
    try {
      const insist = standing(this.schedule, this.#now) === "overdue";
      const reset = await rekey({ ...this.#parts, method, insist });
      const { connection } = session.link;
      const stamp = connection.open ? readMeta(connection, "last_rotated_at") : undefined;
      await records.change(() => ({
        last_rotated_at: stamp ?? new Date(this.#now).toISOString(),
        deferral: undefined,
      }));
      await (reset ? afterReset(reset) : records.emit({ event: "resume_local_rekey_success" }));
    } catch (thrown) {
      const error = explain(thrown, `rekey ${session.vault.layout.file}`);
      if (error.code !== "CANCELLED") await this.#putOff(error);
      throw error.code === "SQL_FAILED" ? new LeaseholdError("REKEY_FAILED", error.message, error) : error;
    } finally {
      this.#arm();
    }
  }

  async #putOff({ code, details }: LeaseholdError): Promise<void> {
    const { records } = this.#parts;
    const unmet = code === "REKEY_PRECONDITION_FAILED" ? (details as DeferralDetails) : undefined;
    const now = this.#now;
    await records.change(({ deferral }) => ({
      deferral: defer({ ...this.schedule, deferral }, unmet?.reason ?? "failed", now, this.#system.random()),
    }));
    if (!unmet) return;
    const { reason, free_space_bytes, db_size_bytes, required_min_bytes } = unmet;
    await records.emit({
      event: "resume_local_rekey_deferred",
      reason,
      free_space_bytes,
      db_size_bytes,
      required_min_bytes,
      attempts: records.current.deferral?.attempts ?? 1,
      last_attempt_at: new Date(now).toISOString(),
    });
  }
}
