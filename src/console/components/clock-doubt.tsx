import type { VNode } from "preact";
import { MINUTE } from "../../platform/duration.ts";
import { exactTime } from "../format.ts";
import { useQuery } from "../query.ts";
import { Action } from "./action.tsx";
import { Notice, Sentence } from "./text.tsx";

/**
 * Warns that the server distrusts its clock. Shown on every page, because the server answers no machine in that
 * state.
 */
export function ClockDoubt(): VNode | null {
  const status = useQuery("GET /status", {}, MINUTE).data;
  if (!status?.clock_doubt) return null;
  return (
    <Notice tone="bad" title="The server doubts its clock, and is not answering machines.">
      <div class="row apart">
        <p>
          Correct the clock, or have an owner confirm it: <Sentence text={status.clock_doubt} />.
        </p>
        <Action
          label="Confirm clock"
          title="Is the server's clock right?"
          needs={["server:manage"]}
          look="danger"
          run={({ send }) => send("POST /clock/confirm").then(() => "Clock confirmed.")}
        >
          <p>It says {exactTime(status.time)}. If that is in the future, licences will expire early.</p>
        </Action>
      </div>
    </Notice>
  );
}
