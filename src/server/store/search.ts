/** Search by the start of any word, as a range of one index, so that its cost does not grow with the fleet. */
import { type Expression, type SqlBool, sql } from "kysely";
import type { SortOrder, Store, Tables } from "./store.ts";

declare module "./store.ts" {
  interface Tables {
    /** `license_without_key` repeats `license` without the whole key, which a search by prefix would reveal. */
    search_terms: {
      kind: "license" | "license_without_key" | "machine";
      term: string;
      id: string;
      shared: number;
    };
  }
}

type SearchTerm = Tables["search_terms"];

const MAX_WORDS = 12;
const LONGEST_TERM = 64;

/** Case, accents and punctuation do not count. */
function wordsOf(text: string): string[] {
  const plain = text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  return plain.match(/[\p{L}\p{N}]+/gu) ?? [];
}

function termOf(words: string[]): string {
  return [...words.join("")].slice(0, LONGEST_TERM).join("");
}

function sharedLength(a: string, b = ""): number {
  let length = 0;
  while (length < a.length && a[length] === b[length]) length++;
  return length;
}

/** A record is found from any word of its `name`, and from the start of any of its `codes`. */
export function searchTerms(
  kind: SearchTerm["kind"],
  id: string,
  name: string,
  codes: string[],
): SearchTerm[] {
  const words = wordsOf(name);
  const tails = words.slice(0, MAX_WORDS).map((_, start) => words.slice(start));
  const terms = [...new Set([...tails, ...codes.map(wordsOf)].map(termOf))].filter(Boolean).sort();
  // A query no longer than `shared` has found the record by the term before, and must not list it twice.
  return terms.map((term, index) => ({ kind, term, id, shared: sharedLength(term, terms[index - 1]) }));
}

export async function replaceSearchTerms(
  { db }: Store,
  before: SearchTerm[],
  after: SearchTerm[],
): Promise<void> {
  for (const { kind, term, id } of before) {
    await db
      .deleteFrom("search_terms")
      .where((row) => row.and({ kind, term, id }))
      .execute();
  }
  if (after.length > 0) await db.insertInto("search_terms").values(after).execute();
}

/** The condition on a joined `search_terms`, and the order that completes it. */
export function searchFor(
  kind: SearchTerm["kind"],
  query: string,
): { matches: Expression<SqlBool>; order: SortOrder } {
  const from = termOf(wordsOf(query));
  const end = `${from}\u{10FFFF}`;
  return {
    matches: from === "" ? sql`1 = 0` : sql`kind = ${kind} and term < ${end} and shared < ${from.length}`,
    order: { by: "term", type: "string", id: "search_terms.id", direction: "asc", from },
  };
}
