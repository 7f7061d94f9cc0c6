import type { ComponentChildren, VNode } from "preact";

export interface Column<Item> {
  heading: string;
  cell(item: Item): ComponentChildren;
  /** Aligned to the right, as figures and buttons are. */
  end?: boolean;
}

export interface TableProps<Item> {
  columns: Column<Item>[];
  /** What to say when there are no rows. */
  empty: string;
  /** Keeps a row's open dialog with its item when the list reloads. */
  keyOf(item: Item): string | number;
}

export function Table<Item>({ items, columns, empty, keyOf }: TableProps<Item> & { items: Item[] }): VNode {
  if (items.length === 0) return <p class="empty">{empty}</p>;
  return (
    <table>
      <thead>
        <tr>
          {columns.map(({ heading, end }) => (
            <th key={heading} scope="col" class={end ? "end" : undefined}>
              {heading}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {items.map((item) => (
          <tr key={keyOf(item)}>
            {columns.map(({ heading, end, cell }) => (
              <td key={heading} data-heading={heading} class={end ? "end" : undefined}>
                {cell(item)}
              </td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}
