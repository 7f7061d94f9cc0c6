import type { VNode } from "preact";
import { DAY, toSeconds } from "../../platform/duration.ts";
import type { AdminToken } from "../../server/auth/token-operations.ts";
import { change } from "../api.ts";
import { Action } from "../components/action.tsx";
import { fieldNumber, fieldText, Input, Select } from "../components/fields.tsx";
import { Loaded } from "../components/loaded.tsx";
import { Page } from "../components/page.tsx";
import { Status } from "../components/status.tsx";
import { type Column, Table } from "../components/table.tsx";
import { ShownOnce, Time } from "../components/text.tsx";
import { words } from "../format.ts";
import { useQuery } from "../query.ts";

const ROLES = {
  support: "Support: looks after licences and machines",
  "read-only": "Read-only: changes nothing",
  owner: "Owner: everything, with tokens and webhooks",
};

const COLUMNS: Column<AdminToken>[] = [
  { heading: "Name", cell: ({ name }) => <bdi>{name}</bdi> },
  { heading: "Role", cell: ({ role }) => words(role) },
  { heading: "Status", cell: ({ status }) => <Status status={status} /> },
  { heading: "Made", cell: ({ created_at }) => <Time at={created_at} /> },
  { heading: "Expires", cell: ({ expires_at }) => <Time at={expires_at} /> },
  { heading: "Actions", end: true, cell: (token) => token.status === "active" && <Revoke token={token} /> },
];

export function Tokens(): VNode {
  const query = useQuery<{ items: AdminToken[] }>("/admin-tokens");
  return (
    <Page
      title="Admin tokens"
      about="Give each person and each system a token of its own."
      actions={<Create />}
    >
      <div class="card">
        <Loaded query={query}>
          {({ items }) => <Table items={items} columns={COLUMNS} keyOf={({ id }) => id} empty="No tokens." />}
        </Loaded>
      </div>
    </Page>
  );
}

function Create(): VNode {
  async function run(form: FormData): Promise<VNode> {
    const days = fieldNumber(form, "days");
    const { token } = await change<{ token: string }>("POST", "/admin-tokens", {
      name: fieldText(form, "name"),
      role: fieldText(form, "role"),
      expires_in_seconds: days && toSeconds(days * DAY),
    });
    return <ShownOnce what="token" text={token} />;
  }
  return (
    <Action
      label="New token"
      title="New admin token"
      confirm="Make token"
      needs="owner"
      look="primary"
      run={run}
    >
      <Input label="Name" name="name" hint="The audit trail shows it." maxLength={100} required />
      <Select label="Role" name="role" options={ROLES} />
      <Input
        label="Days until it expires"
        name="days"
        type="number"
        min={1}
        max={36_600}
        placeholder="Never"
      />
    </Action>
  );
}

function Revoke({ token }: { token: AdminToken }): VNode {
  const run = (): Promise<string> =>
    change("POST", `/admin-tokens/${token.id}/revoke`).then(() => "Token revoked.");
  return (
    <Action label="Revoke" title="Revoke this token?" needs="owner" look="danger" run={run}>
      <p>
        The token <bdi>{token.name}</bdi> stops working at once, and whoever signed in with it is signed out.
        This cannot be undone.
      </p>
    </Action>
  );
}
