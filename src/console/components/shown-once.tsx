import type { VNode } from "preact";
import { Copyable } from "./text.tsx";

export function ShownOnce({ what, text }: { what: string; text: string }): VNode {
  return (
    <>
      <p>Copy the {what} now. It is not shown again.</p>
      <Copyable text={text} />
    </>
  );
}
