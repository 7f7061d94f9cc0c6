import type { VNode } from "preact";
import type { LicenseDetail } from "../../server/licensing/licenses/views.ts";
import { List } from "../components/list.tsx";
import { Loaded } from "../components/loaded.tsx";
import { Card, Page } from "../components/page.tsx";
import { type Column, Table } from "../components/table.tsx";
import { Copyable, Facts, Notice, Sentence, Time } from "../components/text.tsx";
import { expiry, period, plural } from "../format.ts";
import { useQuery } from "../query.ts";
import { pathOf, withQuery } from "../router.ts";
import { AuditList } from "./audit.tsx";
import { LicenseActions } from "./license-actions.tsx";
import { LicenseBadges, seats } from "./licenses.tsx";
import { MACHINE_COLUMNS } from "./machines.tsx";

const REFUSAL_COLUMNS: Column<LicenseDetail["refusals"][number]>[] = [
  { heading: "Machine", cell: ({ label, machine_id }) => <bdi>{label ?? machine_id}</bdi> },
  { heading: "Why", cell: ({ message }) => <Sentence text={message} /> },
  { heading: "When", end: true, cell: ({ at }) => <Time at={at} /> },
];

export function LicensePage({ id }: { id: string }): VNode {
  const query = useQuery<LicenseDetail>(pathOf("licenses", id));
  return (
    <Loaded query={query}>
      {(license) => (
        <Page
          title={license.customer}
          about={<LicenseBadges license={license} />}
          actions={<LicenseActions license={license} />}
        >
          {license.alerts.map(({ machine_id, remedy }) => (
            <Notice key={machine_id} tone="bad" title="A machine knows newer terms than the server does.">
              <Sentence text={remedy} />
            </Notice>
          ))}
          <div class="columns">
            <Grant license={license} />
            <Policy license={license} />
          </div>
          {license.refusals.length > 0 && (
            <Card
              title="Turned away"
              about="Machines that asked, were refused, and have not been let in since."
            >
              <Table
                items={license.refusals}
                columns={REFUSAL_COLUMNS}
                keyOf={({ machine_id }) => machine_id}
                empty=""
              />
            </Card>
          )}
          <Machines license={license} />
          <Card title="History">
            <AuditList filters={{ target: license.license_key }} ofOneRecord />
          </Card>
        </Page>
      )}
    </Loaded>
  );
}

function Grant({ license }: { license: LicenseDetail }): VNode {
  const ends = new Map(Object.entries(license.package_expiry));
  const packages = license.packages.map((name) =>
    ends.has(name) ? `${name} (until ${ends.get(name)})` : name,
  );
  return (
    <Card title="Licence">
      <Copyable text={license.license_key} />
      <Facts
        facts={{
          Packages: packages.join(", "),
          Seats: seats(license),
          Issued: license.issue_date,
          Expires: expiry(license.expiry_date),
          Features: Object.keys(license.features).length > 0 && (
            <code>{JSON.stringify(license.features)}</code>
          ),
        }}
      />
    </Card>
  );
}

function Policy({ license }: { license: LicenseDetail }): VNode {
  const { reclaim_after_seconds: reclaim, trial_days, hardware_fingerprint } = license;
  const grace = period(license.grace_seconds);
  const online = {
    Heartbeat: `Every ${period(license.heartbeat_interval_seconds)}`,
    Offline: license.offline_policy === "window" ? `${grace} from the last heartbeat` : `${grace} in all`,
    "Silent seats": reclaim === null ? "Are kept" : `Are reclaimed after ${period(reclaim)}`,
    Copies: license.on_copy === "flag" ? "Are flagged" : "Are refused",
    Transfers: `${license.transfers_used} of ${license.transfers_per_year} in the last year`,
    Trial: trial_days && `${plural(trial_days, "day")} for each machine`,
  };
  return (
    <Card title="Policy">
      <Facts facts={hardware_fingerprint ? { "Bound to": <code>{hardware_fingerprint}</code> } : online} />
    </Card>
  );
}

function Machines({ license: { license_key } }: { license: LicenseDetail }): VNode {
  return (
    <Card
      title="Machines"
      actions={<a href={withQuery("#/machines", { license_key })}>Search these machines</a>}
    >
      <List
        path="/machines"
        filters={{ license_key }}
        pageSize={10}
        columns={MACHINE_COLUMNS.filter(({ heading }) => heading !== "Customer")}
        keyOf={({ machine_id }) => machine_id}
        empty="No machine has activated it."
      />
    </Card>
  );
}
