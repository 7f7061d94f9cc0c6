import { Kysely, PostgresDialect } from "kysely";
import pg from "pg";
import { SECOND } from "../../platform/duration.ts";
import { statementName } from "./prepared.ts";
import type { Store, Tables } from "./store.ts";

const { INT8, NUMERIC } = pg.types.builtins;

/** Times and counts fit a double, and SQLite gives numbers too. */
const types = new pg.TypeOverrides();
types.setTypeParser(INT8, Number);
types.setTypeParser(NUMERIC, Number);

class PreparingClient extends pg.Client {
  constructor(config?: pg.ClientConfig) {
    super(config);
    // A connection that breaks while it is lent out fails its query. Unheard, it would end the process.
    this.on("error", () => undefined);
    const query = this.query.bind(this) as (config: pg.QueryConfig) => Promise<pg.QueryResult>;
    Object.assign(this, {
      query: (text: string, values: unknown[]) => query({ text, values, name: statementName(text) }),
    });
  }
}

export function openPostgres(url: string, poolSize: number): Store {
  const pool = new pg.Pool({
    Client: PreparingClient,
    connectionString: url,
    application_name: "leasehold",
    max: poolSize,
    connectionTimeoutMillis: 10 * SECOND,
    // A node that freezes must not keep its locks from the others.
    idle_in_transaction_session_timeout: 60 * SECOND,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10 * SECOND,
    types,
  });
  // The pool drops an idle connection that breaks, and opens another when it needs one.
  pool.on("error", () => undefined);
  return { engine: "postgres", db: new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) }) };
}
