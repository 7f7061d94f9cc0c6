import type { Compilable, CompiledQuery, QueryResult } from "kysely";
import type { Db, Engine, Store } from "./store.ts";

const PLACEHOLDER = "\0";
const names = new Map<string, string>();

/** The name under which PostgreSQL keeps the statement's plan, if it is a prepared one. */
export function statementName(sql: string): string | undefined {
  return names.get(sql);
}

/**
 * A query that is built and planned once, for the paths that every heartbeat takes. `build` is given
 * placeholders: it may pass them on as values, but not look at them.
 */
export function prepared<Values extends object, Row>(
  build: (db: Db, values: Values) => Compilable<Row>,
): (store: Store, values: Values) => Promise<QueryResult<Row>> {
  const placeholders = new Proxy({} as Values, { get: (_, name) => PLACEHOLDER + String(name) });
  const compile = (db: Db): Statement<Values, Row> => {
    const query = build(db, placeholders).compile();
    if (!names.has(query.sql)) names.set(query.sql, `leasehold_${names.size}`);
    return { query, readers: query.parameters.map(readerOf) };
  };
  const statements: Partial<Record<Engine, Statement<Values, Row>>> = {};
  return ({ db, engine }, values) => {
    statements[engine] ??= compile(db);
    const { query, readers } = statements[engine];
    return db.executeQuery<Row>({ ...query, parameters: readers.map((read) => read(values)) });
  };
}

interface Statement<Values, Row> {
  query: CompiledQuery<Row>;
  readers: ((values: Values) => unknown)[];
}

function readerOf<Values>(parameter: unknown): (values: Values) => unknown {
  if (typeof parameter !== "string" || !parameter.startsWith(PLACEHOLDER)) return () => parameter;
  const name = parameter.slice(PLACEHOLDER.length) as keyof Values;
  return (values) => values[name];
}
