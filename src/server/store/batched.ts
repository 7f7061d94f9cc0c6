import { isOutage } from "./outage.ts";
import type { Db, Store } from "./store.ts";

/** Small enough that the database works on one batch while the node verifies the next. */
const BATCH_SIZE = 16;

interface Waiter<Item, Result> {
  item: Item;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

/**
 * Makes one statement of the calls that come in one turn of the event loop, since a round trip and a commit
 * cost PostgreSQL far more than a row does. `run` returns a result for each item, in order.
 */
export function batched<Item, Result>(
  run: (store: Store, items: Item[]) => Promise<Result[]>,
): (store: Store, item: Item) => Promise<Result> {
  const filling = new WeakMap<Db, Waiter<Item, Result>[]>();

  const runBatch = async (store: Store, batch: Waiter<Item, Result>[]): Promise<void> => {
    try {
      const results = await run(
        store,
        batch.map(({ item }) => item),
      );
      for (const [index, { resolve }] of batch.entries()) resolve(results[index] as Result);
    } catch (error) {
      // An item that the database refuses must not fail the others in its batch.
      if (batch.length > 1 && !isOutage(error)) for (const waiter of batch) void runBatch(store, [waiter]);
      else for (const { reject } of batch) reject(error);
    }
  };

  const send = (store: Store, batch: Waiter<Item, Result>[]): void => {
    if (filling.get(store.db) !== batch) return;
    filling.delete(store.db);
    void runBatch(store, batch);
  };

  return (store, item) =>
    new Promise((resolve, reject) => {
      const batch = filling.get(store.db) ?? [];
      filling.set(store.db, batch);
      batch.push({ item, resolve, reject });
      if (batch.length === 1) setImmediate(send, store, batch);
      else if (batch.length === BATCH_SIZE) send(store, batch);
    });
}
