import { type SelectQueryBuilder, sql } from "kysely";
import { LeaseholdError } from "../../platform/errors.ts";
import { type Page, pageOf } from "../runtime/paging.ts";

/** An order that an index holds. */
export interface SortOrder {
  by: string;
  type: "number" | "string";
  /** Breaks ties. */
  id: string;
  direction: "asc" | "desc";
  /** The least value. A cursor takes its place: given both, SQLite would start every page from here. */
  from?: string | undefined;
}

export function newestFirst(table: string): SortOrder {
  return { by: `${table}.created_at`, type: "number", id: `${table}.id`, direction: "desc" };
}

/** One page of `query`, found by its place in the order and not by counting from the start. */
export async function readPage<Database, From extends keyof Database, Row extends { id: string }>(
  query: SelectQueryBuilder<Database, From, Row>,
  order: SortOrder,
  { limit, cursor }: { limit: number; cursor?: string | undefined },
): Promise<Page<Row>> {
  const [by, id] = [sql.ref(order.by), sql.ref(order.id)];
  const beyond = sql.raw(order.direction === "asc" ? ">" : "<");
  let rest = query;
  if (cursor) rest = query.where(sql<boolean>`(${by}, ${id}) ${beyond} (${positionOf(cursor, order)})`);
  else if (order.from !== undefined) rest = query.where(by, ">=", order.from);
  const rows = (await rest
    .select(by.as("place"))
    .orderBy(by, order.direction)
    .orderBy(id, order.direction)
    .limit(limit + 1)
    .execute()) as (Row & { place: string | number })[];
  return pageOf(rows, limit, (row) => Buffer.from(`${row.place} ${row.id}`).toString("base64url"));
}

function positionOf(cursor: string, { type }: SortOrder): unknown {
  const pattern = type === "number" ? /^(\d{1,15}) ([!-~]+)$/ : /^([^ \0]+) ([!-~]+)$/;
  const [, place, id] = pattern.exec(Buffer.from(cursor, "base64url").toString()) ?? [];
  if (id === undefined) throw new LeaseholdError("BAD_REQUEST", "The cursor is not one of this list.");
  return sql.join([type === "number" ? Number(place) : place, id]);
}
