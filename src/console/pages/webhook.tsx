import type { VNode } from "preact";
import { SECOND } from "../../platform/duration.ts";
import type { Delivery, Webhook, WebhookWithSecret } from "../../server/webhooks/views.ts";
import { change } from "../api.ts";
import { Action, QuickAction } from "../components/action.tsx";
import { List } from "../components/list.tsx";
import { Loaded } from "../components/loaded.tsx";
import { Card, Page } from "../components/page.tsx";
import { Status } from "../components/status.tsx";
import type { Column } from "../components/table.tsx";
import { Facts, ShownOnce, Time } from "../components/text.tsx";
import { count } from "../format.ts";
import { useQuery } from "../query.ts";
import { pathOf } from "../router.ts";
import { readWebhook, WebhookFields } from "./webhooks.tsx";

const REFRESH = 3 * SECOND;

const COLUMNS: Column<Delivery>[] = [
  { heading: "Event", cell: ({ type }) => <code>{type}</code> },
  { heading: "Queued", cell: ({ created_at }) => <Time at={created_at} /> },
  { heading: "Status", cell: ({ status }) => <Status status={status} /> },
  { heading: "Attempts", cell: ({ attempts }) => attempts },
  { heading: "Next attempt", cell: ({ next_attempt_at: at }) => at && <Time at={at} /> },
  { heading: "Last error", cell: ({ last_error }) => last_error },
];

export function WebhookPage({ id }: { id: string }): VNode {
  const path = pathOf("webhooks", id);
  const query = useQuery<Webhook>(path, REFRESH);
  const test = (): Promise<string> => change("POST", `${path}/test`).then(() => "Test event queued.");
  const retry = (): Promise<string> => change("POST", `${path}/retry`).then(() => "Queued again.");
  const deliveryActions = (
    <div class="row">
      <QuickAction label="Send a test" needs="owner" run={test} />
      <QuickAction label="Retry now" needs="owner" run={retry} />
    </div>
  );
  return (
    <Loaded query={query}>
      {(webhook) => (
        <Page title={new URL(webhook.url).host} about="Webhook" actions={<Actions webhook={webhook} />}>
          <div class="card">
            <Facts
              facts={{
                Status: <Status status={webhook.status} />,
                URL: <code>{webhook.url}</code>,
                Events: <code>{webhook.events.join(", ")}</code>,
                Undelivered: `${count(webhook.pending)} pending, ${count(webhook.failed)} given up`,
              }}
            />
          </div>
          <Card title="Deliveries" actions={deliveryActions}>
            <List
              path={`${path}/deliveries`}
              every={REFRESH}
              columns={COLUMNS}
              keyOf={({ message_id }) => message_id}
              empty="Nothing has been sent yet."
            />
          </Card>
        </Page>
      )}
    </Loaded>
  );
}

function Actions({ webhook }: { webhook: Webhook }): VNode {
  const path = pathOf("webhooks", webhook.id);
  const paused = webhook.status === "paused";
  const update = (changes: object): Promise<string> =>
    change("PATCH", path, changes).then(() => "Webhook saved.");

  async function rotate(): Promise<VNode> {
    const { secret } = await change<WebhookWithSecret>("POST", `${path}/rotate`);
    return <ShownOnce what="signing secret" text={secret} />;
  }

  async function remove(): Promise<string> {
    await change("DELETE", path);
    location.replace("#/webhooks");
    return "Webhook removed.";
  }

  return (
    <>
      <Action
        label="Edit"
        title="Edit the webhook"
        confirm="Save"
        needs="owner"
        run={(form) => update(readWebhook(form))}
      >
        <WebhookFields webhook={webhook} />
      </Action>
      <QuickAction
        label={paused ? "Resume" : "Pause"}
        needs="owner"
        run={() => update({ status: paused ? "active" : "paused" })}
      />
      <Action label="Rotate secret" title="Rotate the signing secret?" needs="owner" run={rotate}>
        <p>The old secret also signs for one more day. Give the new one to the receiver before then.</p>
      </Action>
      <Action label="Remove" title="Remove this webhook?" needs="owner" look="danger" run={remove}>
        <p>Whatever it has not sent is dropped. To stop for a while, pause it instead.</p>
      </Action>
    </>
  );
}
