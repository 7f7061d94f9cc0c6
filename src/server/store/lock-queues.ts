/**
 * Keeps transactions that wait for one PostgreSQL lock from using up the pool. A transaction waits in the database only
 * briefly. It is then rolled back, and queues in memory, without a connection, to be run again. So a lock that is stuck
 * occupies one connection, however many requests want it. A lock is known by the statement that asks for it.
 */

import { setTimeout as sleep } from "node:timers/promises";
import type { CompiledQuery } from "kysely";
import { hasCode } from "../../platform/errors.ts";
import { serial } from "../../platform/serial.ts";
import { startTimer } from "../../platform/timer.ts";

/** Milliseconds for which a transaction waits in the database. */
export const LOCK_ATTEMPT = 200;

/** Well below `server.max_in_flight`, which waiting requests count against. */
const LONGEST_QUEUE = 500;
const LOCK_NOT_AVAILABLE = "55P03";

interface Queue {
  length: number;
  /** Whether some connection is waiting for the lock in the database. */
  isAttempted: boolean;
  enqueue: ReturnType<typeof serial>;
}

class LockBusy extends Error {
  readonly code = LOCK_NOT_AVAILABLE;
  readonly timeLimit: number;
  /** Runs `turn` after those that are queued for the same lock. Returns false if the queue is full. */
  readonly enqueue: (turn: () => Promise<void>) => boolean;

  constructor(timeLimit: number, enqueue: LockBusy["enqueue"]) {
    super("another transaction holds the lock");
    this.timeLimit = timeLimit;
    this.enqueue = enqueue;
  }
}

export class LockQueues {
  readonly #queues = new Map<string, Queue>();

  /** Runs one statement of a transaction, unless another connection is already waiting for its lock. */
  async guard<T>(query: CompiledQuery, timeLimit: number, run: () => Promise<T>): Promise<T> {
    const key = (): string => JSON.stringify([query.sql, query.parameters]);
    const busy = (): LockBusy => new LockBusy(timeLimit, (turn) => this.#enqueue(key(), turn));
    const queue = this.#queues.size > 0 ? this.#queues.get(key()) : undefined;
    if (queue?.isAttempted) throw busy();
    if (queue) queue.isAttempted = true;
    try {
      return await run();
    } catch (error) {
      throw hasCode(error, LOCK_NOT_AVAILABLE) ? busy() : error;
    } finally {
      if (queue) queue.isAttempted = false;
    }
  }

  #enqueue(key: string, turn: () => Promise<void>): boolean {
    const queue = this.#queues.get(key) ?? { length: 0, isAttempted: false, enqueue: serial() };
    if (queue.length >= LONGEST_QUEUE) return false;
    this.#queues.set(key, queue);
    queue.length++;
    void queue.enqueue(turn).then(() => {
      if (--queue.length === 0) this.#queues.delete(key);
    });
    return true;
  }
}

/** Runs a transaction, and runs it again for as long as it fails for a lock and its time limit allows. */
export async function retryWhileLocked<T>(transaction: () => Promise<T>): Promise<T> {
  const started = performance.now();
  for (let endTurn = (): void => undefined; ; ) {
    let busy: LockBusy;
    try {
      return await transaction();
    } catch (error) {
      if (!(error instanceof LockBusy)) throw error;
      busy = error;
    } finally {
      endTurn();
    }
    endTurn = await waitForTurn(busy, started + busy.timeLimit - performance.now());
  }
}

/** Returns the function that ends the turn. Throws `busy` if the queue is full, or the turn does not come in time. */
function waitForTurn(busy: LockBusy, timeLeft: number): Promise<() => void> {
  return new Promise((resolve, reject) => {
    let isLate = false;
    const turn = async (): Promise<void> => {
      // The random delay keeps two transactions that want each other's locks from colliding again.
      if (!isLate) await sleep(Math.random() * 5);
      cancel();
      if (!isLate) await new Promise<void>(resolve);
    };
    if (timeLeft <= 0 || !busy.enqueue(turn)) throw busy;
    const cancel = startTimer(timeLeft, () => {
      isLate = true;
      reject(busy);
    });
  });
}
