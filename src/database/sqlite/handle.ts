import type Sqlite from "better-sqlite3-multiple-ciphers";
import type { Connection } from "./driver.ts";
import type { ReopenableConnection } from "./reopenable-connection.ts";
import { guardKey, keyIsManaged } from "./sql-text.ts";
import { Statement } from "./statement.ts";

type Body = Parameters<Connection["transaction"]>[0];
type SqlFunction = (...parameters: never[]) => unknown;

const TRANSACTION_KINDS = ["default", "deferred", "immediate", "exclusive"] as const;

/** The driver's API, on whichever connection is current. */
export class Handle implements Omit<Connection, "rekey" | ChainingMethod> {
  #reopenable: ReopenableConnection;
  #safeIntegers = false;

  constructor(reopenable: ReopenableConnection) {
    this.#reopenable = reopenable;
  }

  get name(): string {
    return this.#reopenable.connection.name;
  }

  get open(): boolean {
    return this.#reopenable.connection.open;
  }

  get memory(): boolean {
    return this.#reopenable.connection.memory;
  }

  get readonly(): boolean {
    return this.#reopenable.connection.readonly;
  }

  get inTransaction(): boolean {
    return this.#reopenable.connection.inTransaction;
  }

  readonly prepare = ((source: string) => {
    guardKey(source);
    return new Statement(this as unknown as Connection, this.#reopenable, source, this.#safeIntegers);
  }) as Connection["prepare"];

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

  exec(source: string): this {
    guardKey(source);
    this.#reopenable.connection.exec(source);
    return this;
  }

  pragma(source: string, options?: Sqlite.PragmaOptions): unknown {
    guardKey(`PRAGMA ${source}`);
    return this.#reopenable.connection.pragma(source, options);
  }

  function(name: string, body: SqlFunction): this;
  function(name: string, options: Sqlite.RegistrationOptions, body: SqlFunction): this;
  function(...parameters: unknown[]): this {
    return this.#configure("function", parameters);
  }

  aggregate<Total>(name: string, options: AggregateOptions<Total>): this {
    return this.#configure("aggregate", [name, options]);
  }

  table(...parameters: Parameters<Connection["table"]>): this {
    return this.#configure("table", parameters);
  }

  loadExtension(...parameters: [path: string, entryPoint?: string]): this {
    return this.#configure("loadExtension", parameters);
  }

  unsafeMode(on = true): this {
    return this.#configure("unsafeMode", [on]);
  }

  defaultSafeIntegers(on = true): this {
    this.#configure("defaultSafeIntegers", [on]);
    this.#safeIntegers = on;
    return this;
  }

  async backup(destination: string, options?: Sqlite.BackupOptions): Promise<Sqlite.BackupMetadata> {
    this.#reopenable.backups++;
    try {
      return await this.#reopenable.connection.backup(destination, options);
    } finally {
      this.#reopenable.backups--;
    }
  }

  serialize(options?: Sqlite.SerializeOptions): Buffer {
    return this.#reopenable.connection.serialize(options);
  }

  /** Always refused: the key is the keystore's. */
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
