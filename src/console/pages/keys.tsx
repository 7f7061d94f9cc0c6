import type { VNode } from "preact";
import type { KeyList } from "../../server/system/signing-keys.ts";
import { admin } from "../api.ts";
import { QuickAction } from "../components/action.tsx";
import { Loaded } from "../components/loaded.tsx";
import { Card, Page } from "../components/page.tsx";
import { Status } from "../components/status.tsx";
import { type Column, Table } from "../components/table.tsx";
import { Facts, Time } from "../components/text.tsx";
import { download } from "../files.ts";
import { useQuery } from "../query.ts";

const MEANINGS = {
  signing: "Signs licences and leases now.",
  trusted: "What it signed still holds.",
  retired: "Machines that have heard of this refuse what it signed.",
};

const COLUMNS: Column<KeyList["items"][number]>[] = [
  { heading: "Key", cell: ({ id }) => <code>{id}</code> },
  { heading: "Status", cell: ({ status }) => <Status status={status} /> },
  { heading: "Meaning", cell: ({ status }) => MEANINGS[status] },
  { heading: "Made", end: true, cell: ({ created_at }) => <Time at={created_at} exact /> },
];

async function downloadVendorFile(): Promise<string> {
  download("vendor.json", `${JSON.stringify(await admin("GET /vendor-file"), null, 2)}\n`);
  return "Vendor file downloaded.";
}

export function Keys(): VNode {
  const query = useQuery("GET /keys", {});
  return (
    <Page
      title="Signing keys"
      actions={<QuickAction label="Download vendor file" needs={["server:read"]} run={downloadVendorFile} />}
    >
      <div class="card">
        <Loaded query={query}>
          {({ items }) => (
            <Table items={items.toReversed()} columns={COLUMNS} keyOf={({ id }) => id} empty="" />
          )}
        </Loaded>
      </div>
      <Card
        title="On the command line"
        about="These need the root key or the server's own files, which never pass through a browser."
      >
        <Facts
          facts={{
            "New key": <code>leasehold server keys rotate</code>,
            "Retire a key": <code>leasehold server keys retire</code>,
            "Back up": <code>leasehold server backup</code>,
            Restore: <code>leasehold server restore</code>,
          }}
        />
      </Card>
    </Page>
  );
}
