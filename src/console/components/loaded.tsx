import type { ComponentChildren, VNode } from "preact";
import { messageOf } from "../../platform/errors.ts";
import { ApiError } from "../api.ts";
import type { Query } from "../query.ts";
import { Notice, Sentence } from "./text.tsx";

export function Failure({ error }: { error: unknown }): VNode | null {
  if (!error) return null;
  return (
    <div role="alert">
      <Notice tone="bad" title={messageOf(error)}>
        {error instanceof ApiError && <Sentence text={error.body.remedy ?? ""} />}
      </Notice>
    </div>
  );
}

export function Loaded<Data>(props: { query: Query<Data>; children(data: Data): ComponentChildren }): VNode {
  const { data, error, loading } = props.query;
  return (
    <div class="stack" aria-busy={loading}>
      <Failure error={error} />
      {data === undefined ? loading && <p class="empty">Loading…</p> : props.children(data)}
    </div>
  );
}
