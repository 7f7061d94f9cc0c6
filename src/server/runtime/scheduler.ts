import { MINUTE } from "../../platform/duration.ts";
import { messageOf } from "../../platform/errors.ts";
import { type Cancel, repeat } from "../../platform/timer.ts";
import type { Context, Job } from "./context.ts";

/** How long a node's claim on a job lasts. The node renews it while the job runs, so it lapses only if the node dies. */
const CLAIM = MINUTE;

declare module "../store/store.ts" {
  interface Tables {
    jobs: { name: string; due_at: number };
  }
}

/** Runs each job when it is due, on whichever node claims it first. */
export class Scheduler {
  readonly #context: Context;
  readonly #jobs: readonly Job[];
  readonly #stopping = new AbortController();
  readonly #timers = new Map<Job, Cancel>();
  readonly #running = new Set<Promise<void>>();

  constructor(context: Context) {
    this.#context = context;
    this.#jobs = context.modules.flatMap((module) => module.jobs ?? []);
  }

  start(): void {
    for (const job of this.#jobs) this.#schedule(job, 0);
  }

  /** Runs whatever is due now. Unlike a timer's run, it throws what a job throws. */
  async runDue(): Promise<void> {
    for (const job of this.#jobs) await this.#runIfDue(job);
  }

  async idle(): Promise<void> {
    await Promise.all(this.#running);
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    for (const cancel of this.#timers.values()) cancel();
    await this.idle();
  }

  #schedule(job: Job, delay: number): void {
    const { clock, log } = this.#context;
    const begin = (): void => {
      const run = this.#runIfDue(job)
        .catch((error: unknown) => log("warn", "A job failed", { job: job.name, error: messageOf(error) }))
        .then(() => {
          this.#running.delete(run);
          this.#schedule(job, job.every);
        });
      this.#running.add(run);
    };
    if (!this.#stopping.signal.aborted) this.#timers.set(job, clock.after(delay, begin));
  }

  async #runIfDue(job: Job): Promise<void> {
    const { clock, installation, count } = this.#context;
    await installation.refresh();
    if (installation.clockDoubt() || !(await this.#claim(job))) return;
    const started = clock.now();
    let extension: Promise<unknown> = Promise.resolve();
    const cancel = repeat(clock, CLAIM / 3, () => {
      extension = this.#postpone(job, clock.now() + CLAIM).catch(() => undefined);
    });
    try {
      await job.run(this.#context.forWorkload("admin"), this.#stopping.signal);
      count(`job.${job.name}`, "done");
    } catch (error) {
      count(`job.${job.name}`, "failed");
      throw error;
    } finally {
      cancel();
      await extension;
      // The job is due a little early, so that a timer that fires just ahead of the wall clock does not skip a run.
      await this.#postpone(job, started + Math.floor(0.9 * job.every));
    }
  }

  async #claim({ name, every }: Job): Promise<boolean> {
    const { db, clock } = this.#context;
    const now = clock.now();
    const claimed = await db
      .insertInto("jobs")
      .values({ name, due_at: now + CLAIM })
      .onConflict((conflict) =>
        conflict
          .column("name")
          .doUpdateSet({ due_at: now + CLAIM })
          // A time further ahead than any node would set was written by a clock that has been corrected.
          .where((row) => row("jobs.due_at", "<=", now).or("jobs.due_at", ">", now + every + 10 * CLAIM)),
      )
      .returning("name")
      .executeTakeFirst();
    return claimed !== undefined;
  }

  #postpone({ name }: Job, due_at: number): Promise<unknown> {
    return this.#context.db.updateTable("jobs").set({ due_at }).where("name", "=", name).execute();
  }
}
