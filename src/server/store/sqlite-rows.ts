import type { Statement } from "better-sqlite3-multiple-ciphers";

interface Shape {
  names: string[];
  blank: Record<string, unknown>;
}

const shapes = new WeakMap<Statement, Shape>();

/** The addon's own row objects are slow to make and, with many columns, slow to read and copy. */
export function rowsOf<Row>(statement: Statement, parameters: readonly unknown[]): Row[] {
  const rows = statement.raw().all(parameters) as unknown[][];
  let shape = shapes.get(statement);
  // A migration by another process gives `select *` more columns.
  if (!shape || (rows[0] && rows[0].length !== shape.names.length)) {
    const names = statement.columns().map(({ name }) => name);
    shape = { names, blank: Object.fromEntries(names.map((name) => [name, null])) };
    shapes.set(statement, shape);
  }
  const { names, blank } = shape;
  return rows.map((values) => {
    const row = { ...blank };
    names.forEach((name, column) => {
      row[name] = values[column];
    });
    return row as Row;
  });
}
