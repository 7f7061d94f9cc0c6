import { HOUR } from "../platform/duration.ts";
import { LeaseholdError } from "../platform/errors.ts";
import { DatabaseLifecycle } from "./lifecycle.ts";
import type { CommonOptions, MaybePromise } from "./options.ts";
import type { DatabaseStatus } from "./rekey/status.ts";
import { postTo } from "./remote.ts";
import { Handle } from "./sqlite/handle.ts";
import { keyIsManaged } from "./sqlite/sql-text.ts";
import type { System } from "./system.ts";

export interface DatabaseOptions extends CommonOptions {
  /** Whether the application's own backend has everything. A rekey waits until it does. */
  isSynced?(database: Database): MaybePromise<boolean>;
  /** Creates the tables of a new database and fills them. It is called again until it has succeeded once. */
  rehydrate?(database: Database): unknown;
  /** Where to report events, and an account token to do it with. */
  telemetry?: { server: string; token(): MaybePromise<string> } | undefined;
}

export interface RekeyOptions {
  /** Rewrites the file itself rather than a copy. This holds the event loop, and the whole file in memory. */
  inPlace?: boolean | undefined;
}

/** A better-sqlite3 database whose key is looked after. It and its statements stay valid across a rekey. */
export class Database extends Handle {
  /** Resolves after `close()`, once any rekey has stopped and the locks are released. */
  readonly closed: Promise<void>;
  #lifecycle: DatabaseLifecycle;
  #end: () => void;

  constructor(lifecycle: DatabaseLifecycle) {
    super(lifecycle.reopenable);
    this.#lifecycle = lifecycle;
    let end = (): void => undefined;
    this.closed = new Promise<void>((resolve) => {
      end = resolve;
    }).then(() => lifecycle.end());
    this.#end = end;
  }

  status(): DatabaseStatus {
    return this.#lifecycle.status();
  }

  /** Rekeys now. It rejects with `REKEY_PRECONDITION_FAILED` if it has to be deferred. */
  rekey(options?: RekeyOptions): Promise<DatabaseStatus>;
  /** @deprecated Always refused. It is declared so that the handle passes for the driver's own. */
  rekey(key: Buffer): never;
  rekey(options: RekeyOptions | Buffer = {}): Promise<DatabaseStatus> {
    if (typeof options !== "object" || options instanceof Uint8Array) throw keyIsManaged();
    return this.#rekey(options);
  }

  async #rekey(options: RekeyOptions): Promise<DatabaseStatus> {
    const { rekeyer } = this.#lifecycle;
    if (!rekeyer) throw new LeaseholdError("REKEY_FAILED", "The database is in memory only, and has no key.");
    await rekeyer.rekey(options.inPlace ? "in place" : "export");
    return this.status();
  }

  /** Says that now is a good moment for a rehydration or a rekey that is owed. It does not reject if they fail. */
  async idle(): Promise<void> {
    await this.#lifecycle.rehydration.runIfPending();
    await this.#lifecycle.rekeyer?.rekeyIfDue();
  }

  override close(): this {
    super.close();
    this.#end();
    return this;
  }
}

export async function openOn(system: System, name: string, options: DatabaseOptions = {}): Promise<Database> {
  const { isSynced, rehydrate, telemetry } = options;
  const lifecycle = await DatabaseLifecycle.open(system, name, options, {
    isSynced: async () => (await isSynced?.(database)) ?? isSynced === undefined,
    rehydrate: rehydrate && (() => rehydrate(database)),
  });
  const database: Database = new Database(lifecycle);
  await lifecycle.begin();
  if (telemetry) reportHourly(system, lifecycle, telemetry);
  return database;
}

function reportHourly(
  system: System,
  lifecycle: DatabaseLifecycle,
  { server, token }: NonNullable<DatabaseOptions["telemetry"]>,
): void {
  const report = async (): Promise<void> => {
    await lifecycle.report(async (...request) =>
      postTo(system, server, await token(), lifecycle.signal)(...request),
    );
    if (!lifecycle.signal.aborted) cancel = system.clock.after(HOUR, report);
  };
  let cancel = system.clock.after(0, report);
  lifecycle.signal.addEventListener("abort", () => cancel());
}
