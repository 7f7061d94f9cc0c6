import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { Page } from "../../server/runtime/paging.ts";
import { useQuery } from "../query.ts";
import { type Filters, withQuery } from "../router.ts";
import { Loaded } from "./loaded.tsx";
import { Table, type TableProps } from "./table.tsx";

interface ListProps<Item> extends TableProps<Item> {
  path: string;
  filters?: Filters;
  pageSize?: number;
  every?: number;
}

/** A paged list of the admin API. It goes back to its first page when a filter changes. */
export function List<Item>({ path, filters, pageSize = 25, every, ...table }: ListProps<Item>): VNode {
  const list = withQuery(path, { ...filters, limit: String(pageSize) });
  const [paging, setPaging] = useState({ list, cursors: [] as string[] });
  if (paging.list !== list) setPaging({ list, cursors: [] });
  const cursors = paging.list === list ? paging.cursors : [];
  const query = useQuery<Page<Item>>(
    withQuery(path, { ...filters, limit: String(pageSize), cursor: cursors.at(-1) }),
    every,
  );

  // Uses `aria-disabled`, because a `disabled` button would lose the keyboard focus on the first or last page.
  const pageButton = (label: string, to: string[] | undefined): VNode => (
    <button
      type="button"
      aria-disabled={!to}
      onClick={() => to && !query.loading && setPaging({ list, cursors: to })}
    >
      {label}
    </button>
  );

  return (
    <Loaded query={query}>
      {({ items, next }) => (
        <>
          <Table items={items} {...table} />
          {(next || cursors.length > 0) && (
            <div class="row apart">
              <small role="status">Page {cursors.length + 1}</small>
              <div class="row">
                {pageButton("Previous", cursors.length > 0 ? cursors.slice(0, -1) : undefined)}
                {pageButton("Next", next ? [...cursors, next] : undefined)}
              </div>
            </div>
          )}
        </>
      )}
    </Loaded>
  );
}
