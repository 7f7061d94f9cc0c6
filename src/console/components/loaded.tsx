import type { ComponentChildren, VNode } from "preact";
import { explain } from "../messages.ts";
import { type Query, retryQueries } from "../query.ts";
import { Notice, Sentence } from "./text.tsx";

export function Failure({ error, children }: { error: unknown; children?: ComponentChildren }): VNode | null {
  if (!error) return null;
  const { message, remedy } = explain(error);
  return (
    <div role="alert">
      <Notice tone="bad" title={<Sentence text={message} />}>
        <p>
          <Sentence text={remedy} />
        </p>
        {children}
      </Notice>
    </div>
  );
}

/** Shows a query's data, and its failure with a way to retry. */
export function Loaded<Data>(props: { query: Query<Data>; children(data: Data): ComponentChildren }): VNode {
  const { data, error, loading } = props.query;
  return (
    <div class="stack" aria-busy={loading}>
      <Failure error={error}>
        {data !== undefined && <p>What is shown below may be out of date.</p>}
        <button type="button" onClick={retryQueries}>
          Try again
        </button>
      </Failure>
      {data === undefined ? loading && <p class="empty">Loading…</p> : props.children(data)}
    </div>
  );
}
