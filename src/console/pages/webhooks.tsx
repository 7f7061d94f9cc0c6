import type { VNode } from "preact";
import type { Webhook, WebhookWithSecret } from "../../server/webhooks/views.ts";
import { change } from "../api.ts";
import { Action } from "../components/action.tsx";
import { fieldList, fieldText, Input } from "../components/fields.tsx";
import { Loaded } from "../components/loaded.tsx";
import { Page } from "../components/page.tsx";
import { Status } from "../components/status.tsx";
import { type Column, Table } from "../components/table.tsx";
import { ShownOnce } from "../components/text.tsx";
import { count } from "../format.ts";
import { useQuery } from "../query.ts";

const COLUMNS: Column<Webhook>[] = [
  {
    heading: "URL",
    cell: ({ id, url }) => (
      <a href={`#/webhooks/${id}`}>
        <bdi>{url}</bdi>
      </a>
    ),
  },
  { heading: "Events", cell: ({ events }) => <code>{events.join(", ")}</code> },
  { heading: "Status", cell: ({ status }) => <Status status={status} /> },
  { heading: "Pending", end: true, cell: ({ pending }) => count(pending) },
  { heading: "Failed", end: true, cell: ({ failed }) => count(failed) },
];

export function Webhooks(): VNode {
  const query = useQuery<{ items: Webhook[] }>("/webhooks");
  return (
    <Page
      title="Webhooks"
      about="Signed events for your own systems, retried until they arrive."
      actions={<Add />}
    >
      <div class="card">
        <Loaded query={query}>
          {({ items }) => (
            <Table items={items} columns={COLUMNS} keyOf={({ id }) => id} empty="No webhooks yet." />
          )}
        </Loaded>
      </div>
    </Page>
  );
}

function Add(): VNode {
  async function run(form: FormData): Promise<VNode> {
    const { secret } = await change<WebhookWithSecret>("POST", "/webhooks", readWebhook(form));
    return <ShownOnce what="signing secret" text={secret} />;
  }
  return (
    <Action label="Add webhook" title="Add a webhook" confirm="Add" needs="owner" look="primary" run={run}>
      <WebhookFields />
    </Action>
  );
}

export function WebhookFields({ webhook }: { webhook?: Webhook }): VNode {
  return (
    <>
      <Input label="URL" name="url" type="url" defaultValue={webhook?.url} required />
      <Input
        label="Events"
        name="events"
        defaultValue={webhook?.events.join(", ") ?? "*"}
        hint="Such as license.issued, machine.* or * for all."
        required
      />
    </>
  );
}

export function readWebhook(form: FormData): object {
  return { url: fieldText(form, "url"), events: fieldList(form, "events") };
}
