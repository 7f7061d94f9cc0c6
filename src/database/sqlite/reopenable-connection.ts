import { type Connection, reconnectorOf } from "./driver.ts";

/** Pragmas that are set per connection, and so must be copied to the new connection. */
const CARRIED_PRAGMAS = [
  "analysis_limit",
  "automatic_index",
  "busy_timeout",
  "cache_size",
  "cell_size_check",
  "checkpoint_fullfsync",
  "foreign_keys",
  "fullfsync",
  "ignore_check_constraints",
  "journal_mode",
  "journal_size_limit",
  "legacy_alter_table",
  "max_page_count",
  "query_only",
  "recursive_triggers",
  "reverse_unordered_selects",
  "secure_delete",
  "synchronous",
  "threads",
  "trusted_schema",
  "wal_autocheckpoint",
];

type Setup = (connection: Connection) => unknown;

/**
 * Holds the application's connection, and records its configuration so that a rekey can reopen it unchanged.
 */
export class ReopenableConnection {
  connection: Connection;
  /** The number of running backups. Closing the connection would stop them without an error. */
  backups = 0;
  /** Called after a new connection has been installed. */
  onResumed: (() => void) | undefined;
  #setups: Setup[] = [];
  #lockingMode = "normal";

  constructor(connection: Connection) {
    this.connection = connection;
  }

  /** Applies `setup` now, and to every later connection. */
  configure(setup: Setup): void {
    setup(this.connection);
    this.#setups.push(setup);
  }

  readonly applySetup = (connection: Connection): void => {
    for (const setup of this.#setups) setup(connection);
  };

  /** Closes the connection. Returns a function that installs a new one with the same configuration. */
  suspend(): (successor: Connection) => void {
    const pragmas = CARRIED_PRAGMAS.map((name) => `${name} = ${this.pragma(name)}`);
    // An exclusive lock that a full disk forced is not the application's choice, and cannot be given up.
    if (!reconnectorOf(this.connection)) this.#lockingMode = this.pragma("locking_mode");
    // This pragma cannot be read, so a query detects its value.
    pragmas.push(`case_sensitive_like = ${this.connection.prepare("SELECT 'a' NOT LIKE 'A'").pluck().get()}`);
    this.connection.close();
    return (successor) => {
      this.connection = successor;
      for (const pragma of pragmas) successor.pragma(pragma);
      if (!reconnectorOf(successor)) successor.pragma(`locking_mode = ${this.#lockingMode}`);
      this.applySetup(successor);
      this.onResumed?.();
    };
  }

  /**
   * Returns the size in bytes, including pages still in the WAL. Unlike `pragma`, it works while an iterator
   * is open.
   */
  size(): number {
    const query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
    return Number(this.connection.prepare(query).pluck().get());
  }

  /** Returns a pragma's value as a string, because the application may have enabled bigint results. */
  pragma(source: string): string {
    return String(this.connection.pragma(source, { simple: true }));
  }
}
