import type Sqlite from "better-sqlite3-multiple-ciphers";
import type { Connection } from "./driver.ts";
import type { ReopenableConnection } from "./reopenable-connection.ts";
import { guardKey, keyIsManaged } from "./sql-text.ts";
import { Statement } from "./statement.ts";

type Body = Parameters<Connection["transaction"]>[0];
type SqlFunction = (...parameters: never[]) => unknown;

const TRANSACTION_KINDS = ["default", "deferred", "immediate", "exclusive"] as const;

/**
 * Implements the better-sqlite3 API by forwarding each call to the current connection, which a rekey
 * replaces. The methods throw the driver's own errors, except where a comment names a Leasehold code.
 */
export class Handle implements Omit<Connection, "rekey" | ChainingMethod> {
  #reopenable: ReopenableConnection;
  #safeIntegers = false;

  constructor(reopenable: ReopenableConnection) {
    this.#reopenable = reopenable;
  }

  /** The path of the database file, or `:memory:`. */
  get name(): string {
    return this.#reopenable.connection.name;
  }

  /** False after `close()`. */
  get open(): boolean {
    return this.#reopenable.connection.open;
  }

  /** Whether the database is in memory only. */
  get memory(): boolean {
    return this.#reopenable.connection.memory;
  }

  /** Whether the connection is read-only. */
  get readonly(): boolean {
    return this.#reopenable.connection.readonly;
  }

  /** Whether a transaction is open. */
  get inTransaction(): boolean {
    return this.#reopenable.connection.inTransaction;
  }

  /**
   * Compiles one SQL statement. The statement stays valid across a rekey.
   *
   * @param source The SQL text.
   * @throws `USAGE` if the SQL sets the key, or attaches a file without `KEY`.
   */
  readonly prepare = ((source: string) => {
    guardKey(source);
    return new Statement(this as unknown as Connection, this.#reopenable, source, this.#safeIntegers);
  }) as Connection["prepare"];

  /**
   * Wraps a function so that each call runs in a transaction. The wrapper stays valid across a rekey.
   *
   * @param body A synchronous function. If it throws, the transaction is rolled back.
   */
  transaction<F extends Body>(body: F): Sqlite.Transaction<F> {
    const reopenable = this.#reopenable;
    let { connection } = reopenable;
    let made = connection.transaction<Body>(body);
    const current = (): typeof made => {
      if (connection !== reopenable.connection) {
        made = reopenable.connection.transaction<Body>(body);
        connection = reopenable.connection;
      }
      return made;
    };
    const variants = Object.fromEntries(
      TRANSACTION_KINDS.map((kind) => [
        kind,
        function (this: unknown, ...parameters: unknown[]): unknown {
          return current()[kind].apply(this, parameters);
        },
      ]),
    );
    for (const variant of Object.values(variants)) Object.assign(variant, variants, { database: this });
    return variants.default as unknown as Sqlite.Transaction<F>;
  }

  /**
   * Runs one or more SQL statements.
   *
   * @param source The SQL text.
   * @throws `USAGE` if the SQL sets the key, or attaches a file without `KEY`.
   */
  exec(source: string): this {
    guardKey(source);
    this.#reopenable.connection.exec(source);
    return this;
  }

  /**
   * Runs a pragma and returns its rows.
   *
   * @param source The text after `PRAGMA`.
   * @param options Set `simple` to get only the first value.
   * @throws `USAGE` if the pragma sets the key.
   */
  pragma(source: string, options?: Sqlite.PragmaOptions): unknown {
    guardKey(`PRAGMA ${source}`);
    return this.#reopenable.connection.pragma(source, options);
  }

  /**
   * Registers an SQL function. It stays registered across a rekey.
   *
   * @param name The function's name in SQL.
   * @param body Its implementation.
   */
  function(name: string, body: SqlFunction): this;
  function(name: string, options: Sqlite.RegistrationOptions, body: SqlFunction): this;
  function(...parameters: unknown[]): this {
    return this.#configure("function", parameters);
  }

  /**
   * Registers an SQL aggregate function. It stays registered across a rekey.
   *
   * @param name The function's name in SQL.
   * @param options Its `start`, `step`, `inverse` and `result`.
   */
  aggregate<Total>(name: string, options: AggregateOptions<Total>): this {
    return this.#configure("aggregate", [name, options]);
  }

  /**
   * Registers a virtual table. It stays registered across a rekey.
   *
   * @param parameters The table's name and its definition.
   */
  table(...parameters: Parameters<Connection["table"]>): this {
    return this.#configure("table", parameters);
  }

  /**
   * Loads an SQLite extension, and loads it again after each rekey.
   *
   * @param parameters The extension's path and, optionally, its entry point.
   */
  loadExtension(...parameters: [path: string, entryPoint?: string]): this {
    return this.#configure("loadExtension", parameters);
  }

  /**
   * Switches the driver's unsafe mode. The setting is kept across a rekey.
   *
   * @param on Defaults to true.
   */
  unsafeMode(on = true): this {
    return this.#configure("unsafeMode", [on]);
  }

  /**
   * Makes new statements return integers as bigints. The setting is kept across a rekey.
   *
   * @param on Defaults to true.
   */
  defaultSafeIntegers(on = true): this {
    this.#configure("defaultSafeIntegers", [on]);
    this.#safeIntegers = on;
    return this;
  }

  /**
   * Runs the driver's `backup()`, which cannot copy an encrypted file: use `backupTo`. A rekey is deferred while
   * it runs.
   *
   * @param destination The path to write to.
   * @param options The driver's options.
   */
  async backup(destination: string, options?: Sqlite.BackupOptions): Promise<Sqlite.BackupMetadata> {
    this.#reopenable.backups++;
    try {
      return await this.#reopenable.connection.backup(destination, options);
    } finally {
      this.#reopenable.backups--;
    }
  }

  /**
   * Returns the result of the driver's `serialize()`.
   *
   * @param options The driver's options.
   */
  serialize(options?: Sqlite.SerializeOptions): Buffer {
    return this.#reopenable.connection.serialize(options);
  }

  /**
   * Not available, because the keystore manages the key.
   *
   * @throws `USAGE` always.
   */
  key(): never {
    throw keyIsManaged();
  }

  close(): this {
    this.#reopenable.connection.close();
    return this;
  }

  #configure(method: ChainingMethod, parameters: unknown[]): this {
    this.#reopenable.configure((connection) => Reflect.apply(connection[method], connection, parameters));
    return this;
  }
}

type ChainingMethod =
  | "exec"
  | "close"
  | "function"
  | "aggregate"
  | "table"
  | "loadExtension"
  | "unsafeMode"
  | "defaultSafeIntegers";

interface AggregateOptions<Total> extends Sqlite.RegistrationOptions {
  start?: Total | (() => Total);
  step(total: Total, ...values: never[]): unknown;
  inverse?: ((total: Total, ...values: never[]) => unknown) | undefined;
  result?: ((total: Total) => unknown) | undefined;
}
