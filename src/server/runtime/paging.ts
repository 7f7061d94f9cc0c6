import { z } from "zod";

/** The input of a list, which goes on after the last row of the page before. */
export const PAGING = {
  limit: z.coerce.number().int().min(1).max(1000).default(50),
  cursor: z.string().max(1024).optional().describe("The `next` of the page before."),
};

export interface Page<Item> {
  items: Item[];
  next: string | null;
}

export function pageSchema<Item extends z.ZodType>(item: Item) {
  return z.object({ items: z.array(item), next: z.string().nullable() });
}

/** Makes a page of a query that asked for `limit + 1` rows. */
export function pageOf<Row>(rows: Row[], limit: number, cursorOf: (row: Row) => string | number): Page<Row> {
  const last = rows.length > limit ? rows[limit - 1] : undefined;
  return { items: rows.slice(0, limit), next: last === undefined ? null : String(cursorOf(last)) };
}
