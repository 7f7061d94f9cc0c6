import type Sqlite from "better-sqlite3-multiple-ciphers";
import type { Connection } from "./driver.ts";
import type { ReopenableConnection } from "./reopenable-connection.ts";

type Prepared = Sqlite.Statement<unknown[]>;
type Shape = "pluck" | "expand" | "raw";

/** Wraps the driver's statement, and prepares it again after a rekey has replaced the connection. */
export class Statement implements Prepared {
  readonly database: Connection;
  readonly source: string;
  readonly reader: boolean;
  readonly readonly: boolean;
  #reopenable: ReopenableConnection;
  #connection: Connection;
  #prepared: Prepared;
  #shape: Shape | undefined;
  #safeIntegers: boolean;
  #bound: unknown[] | undefined;

  constructor(database: Connection, reopenable: ReopenableConnection, source: string, safeIntegers: boolean) {
    this.#reopenable = reopenable;
    this.#connection = reopenable.connection;
    this.#prepared = reopenable.connection.prepare(source);
    this.#safeIntegers = safeIntegers;
    this.database = database;
    this.source = source;
    this.reader = this.#prepared.reader;
    this.readonly = this.#prepared.readonly;
  }

  get busy(): boolean {
    return this.#current().busy;
  }

  run(...parameters: unknown[]): Sqlite.RunResult {
    return this.#current().run(...parameters);
  }

  get(...parameters: unknown[]): unknown {
    return this.#current().get(...parameters);
  }

  all(...parameters: unknown[]): unknown[] {
    return this.#current().all(...parameters);
  }

  iterate(...parameters: unknown[]): IterableIterator<unknown> {
    return this.#current().iterate(...parameters);
  }

  columns(): ReturnType<Prepared["columns"]> {
    return this.#current().columns();
  }

  pluck(on = true): this {
    return this.#reshape("pluck", on);
  }

  expand(on = true): this {
    return this.#reshape("expand", on);
  }

  raw(on = true): this {
    return this.#reshape("raw", on);
  }

  safeIntegers(on = true): this {
    this.#current().safeIntegers(on);
    this.#safeIntegers = on;
    return this;
  }

  bind(...parameters: unknown[]): this {
    this.#current().bind(...parameters);
    this.#bound = parameters.map(copyOf);
    return this;
  }

  #reshape(shape: Shape, on: boolean): this {
    this.#current()[shape](on);
    if (on) this.#shape = shape;
    else if (this.#shape === shape) this.#shape = undefined;
    return this;
  }

  #current(): Prepared {
    return this.#connection === this.#reopenable.connection ? this.#prepared : this.#prepareAgain();
  }

  #prepareAgain(): Prepared {
    const { connection } = this.#reopenable;
    const prepared = connection.prepare(this.source).safeIntegers(this.#safeIntegers);
    if (this.#shape) prepared[this.#shape](true);
    if (this.#bound) prepared.bind(...this.#bound);
    this.#connection = connection;
    this.#prepared = prepared;
    return prepared;
  }
}

/**
 * Copies a bound value as the driver does, because the application may change its arrays and buffers later.
 */
function copyOf(value: unknown): unknown {
  if (value instanceof Uint8Array) return Buffer.from(value);
  if (Array.isArray(value)) return value.map(copyOf);
  if (typeof value !== "object" || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([name, inner]) => [name, copyOf(inner)]));
}
