import type { VNode } from "preact";
import { useEffect } from "preact/hooks";
import type { LicenseDetail } from "../../server/licensing/licenses/views.ts";
import { shortId } from "../components/links.tsx";
import { List } from "../components/list.tsx";
import { Loaded } from "../components/loaded.tsx";
import { Card, Page } from "../components/page.tsx";
import { type Column, Table } from "../components/table.tsx";
import { Copyable, Facts, Sentence, Time } from "../components/text.tsx";
import { formatLength } from "../durations.ts";
import { daysFromToday, expiry, plural } from "../format.ts";
import { withoutCommands } from "../messages.ts";
import { useQuery } from "../query.ts";
import { addressOf, withFilters } from "../router.ts";
import { useHasScopes } from "../scopes.ts";
import { LicenseHistory } from "./audit.tsx";
import { LicenseActions, Regenerate } from "./license-actions.tsx";
import { LicenseBadges, seats } from "./licenses.tsx";
import { MACHINE_COLUMNS } from "./machines.tsx";
import { RestoreAlert } from "./restore-alerts.tsx";

const REFUSAL_COLUMNS: Column<LicenseDetail["refusals"][number]>[] = [
  {
    heading: "Machine",
    cell: ({ label, machine_id }) => (
      <>
        <bdi>{label}</bdi> <code class="id">{shortId(machine_id)}</code>
      </>
    ),
  },
  { heading: "Why", cell: ({ message }) => <Sentence text={withoutCommands(message)} /> },
  { heading: "When", end: true, cell: ({ at }) => <Time at={at} /> },
];

export function LicensePage({ id }: { id: string }): VNode {
  const query = useQuery("GET /licenses/:key", { key: id });
  // An older address holds the licence's key.
  const isByKey = query.data !== undefined && query.data.id !== id;
  useEffect(() => {
    if (query.data && isByKey) location.replace(addressOf("licenses", query.data.id));
  }, [isByKey]);
  return (
    <Loaded query={isByKey ? { loading: true } : query}>
      {(license) => (
        <Page
          title={license.customer}
          about={<LicenseBadges license={license} />}
          actions={<LicenseActions license={license} />}
        >
          <RestoreAlert license={license} />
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
          <LicenseHistory id={license.id} />
        </Page>
      )}
    </Loaded>
  );
}

function Grant({ license }: { license: LicenseDetail }): VNode {
  const seesKeys = useHasScopes(["license-keys:read"]);
  const ends = new Map(Object.entries(license.package_expiry));
  const packages = license.packages.map((name) => {
    const end = ends.get(name);
    return end ? `${name} (${end < daysFromToday(0) ? "expired on" : "until"} ${end})` : name;
  });
  return (
    <Card title="Licence" actions={<Regenerate license={license} />}>
      {seesKeys && <Copyable text={license.license_key} />}
      <Facts
        facts={{
          Key: !seesKeys && (
            <>
              <code>{license.license_key}</code> <small>Your token hides keys.</small>
            </>
          ),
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
  const offline = formatLength(license.offline_seconds);
  const budget = `${formatLength(license.grace_seconds)} in all`;
  const withLimit =
    license.offline_seconds < license.grace_seconds ? `${offline} at a time, and ${budget}` : budget;
  const online = {
    Heartbeat: `Every ${formatLength(license.heartbeat_interval_seconds)}`,
    Offline: license.offline_policy === "window" ? `${offline} from the last heartbeat` : withLimit,
    "Silent seats": reclaim === null ? "Are kept" : `Are reclaimed after ${formatLength(reclaim)}`,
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

function Machines({ license: { id } }: { license: LicenseDetail }): VNode {
  return (
    <Card
      title="Machines"
      actions={<a href={withFilters("#/machines", { license: id })}>Search these machines</a>}
    >
      <List
        route="GET /machines"
        input={{ license_key: id }}
        pageSize={10}
        columns={MACHINE_COLUMNS.filter(({ heading }) => heading !== "Customer")}
        keyOf={({ machine_id }) => machine_id}
        empty="No machine has activated it."
      />
    </Card>
  );
}
