import { backoff } from "../platform/backoff.ts";
import { HOUR, SECOND } from "../platform/duration.ts";
import type { Cancel } from "../platform/timer.ts";
import type { Records } from "./records/records.ts";
import { explain } from "./sqlite/driver.ts";
import { metaTableOf, readMeta, setMetaSql } from "./sqlite/meta.ts";
import type { ReopenableConnection } from "./sqlite/reopenable-connection.ts";
import type { System } from "./system.ts";

const RETRY = { base: 30 * SECOND, cap: HOUR, jitter: 0.2 };

/** Fills a new database from its source. The database is marked as pending until this has succeeded once. */
export class Rehydration {
  #system: System;
  #reopenable: ReopenableConnection;
  #records: Records;
  #fill: (() => unknown) | undefined;
  #running: Promise<void> | undefined;
  #failures = 0;
  #cancelRetry: Cancel | undefined;

  constructor(
    system: System,
    reopenable: ReopenableConnection,
    records: Records,
    fill: (() => unknown) | undefined,
  ) {
    this.#system = system;
    this.#reopenable = reopenable;
    this.#records = records;
    this.#fill = fill;
  }

  get pending(): boolean {
    return (
      this.#reopenable.connection.open && readMeta(this.#reopenable.connection, "rehydration") === "pending"
    );
  }

  /** Runs `fill`, or waits for a run that has already started. Rejects if that run fails. */
  run(fill: () => unknown): Promise<void> {
    this.#running ??= this.#attempt(fill).finally(() => {
      this.#running = undefined;
    });
    return this.#running;
  }

  /**
   * Rehydrates if that is pending. A failure only schedules a retry, so that an offline device keeps working.
   */
  async runIfPending(): Promise<void> {
    if (!this.#fill || !this.pending) return;
    await this.run(this.#fill).catch((error: unknown) => {
      this.stop();
      if (!this.#reopenable.connection.open) return;
      if (this.#failures++ === 0) {
        const { message } = explain(error, "fill it");
        this.#system.log("warn", `The new database has not been rehydrated yet. ${message}`);
      }
      const delay = backoff(this.#failures, RETRY, this.#system.random());
      this.#cancelRetry = this.#system.clock.after(
        delay,
        () => void this.runIfPending().catch(() => undefined),
      );
    });
  }

  stop(): void {
    this.#cancelRetry?.();
  }

  async #attempt(fill: () => unknown): Promise<void> {
    await this.#records.emit({ event: "resume_local_rehydrate_start" });
    try {
      await fill();
      const { connection } = this.#reopenable;
      connection.exec(setMetaSql(metaTableOf(connection), "rehydration", "done"));
    } catch (error) {
      const error_class = explain(error, "rehydrate").code;
      await this.#records.emit({ event: "resume_local_rehydrate_failure", error_class, recovery: "retry" });
      throw error;
    }
    await this.#records.emit({ event: "resume_local_rehydrate_success" });
  }
}
