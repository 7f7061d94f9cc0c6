import type { VNode } from "preact";
import type { MachineView } from "../../server/licensing/machines/views.ts";
import { Filter, Search } from "../components/filters.tsx";
import { LicenseLink, MachineLink } from "../components/links.tsx";
import { List } from "../components/list.tsx";
import { Page } from "../components/page.tsx";
import { Status } from "../components/status.tsx";
import type { Column } from "../components/table.tsx";
import { Badge, Time } from "../components/text.tsx";
import { plural } from "../format.ts";
import { type Filters, setFilters } from "../router.ts";

const VIEWS = {
  "": "All machines",
  ACTIVE: "Active",
  copied: "Flagged as copied",
  DECOMMISSION_PENDING: "Decommission pending",
  DECOMMISSIONED: "Decommissioned",
  RELEASED: "Released",
  RECLAIMED: "Reclaimed",
};

export const MACHINE_COLUMNS: Column<MachineView>[] = [
  { heading: "Machine", cell: (machine) => <MachineLink to={machine} /> },
  { heading: "Customer", cell: (machine) => <LicenseLink to={machine} /> },
  { heading: "Seat", cell: (machine) => <MachineBadges machine={machine} /> },
  { heading: "Version", cell: ({ software_version }) => software_version && <bdi>{software_version}</bdi> },
  { heading: "Last seen", end: true, cell: ({ last_seen_at }) => <Time at={last_seen_at} /> },
];

export function Machines({ filters }: { filters: Filters }): VNode {
  const { search, show, license_key } = filters;
  const wanted = show === "copied" ? { copied: "true" } : { status: show };
  return (
    <Page title="Machines">
      <search class="row">
        <Search name="search" label="Search by label or id" filters={filters} />
        <Filter name="show" label="Show" filters={filters} options={VIEWS} />
        {license_key && (
          <button
            type="button"
            title="Show every licence's machines"
            onClick={() => setFilters({ license_key: "" })}
          >
            Licence …{license_key.slice(-5)} ×
          </button>
        )}
      </search>
      <div class="card">
        <List
          path="/machines"
          filters={{ search, license_key, ...wanted }}
          columns={MACHINE_COLUMNS}
          keyOf={({ machine_id }) => machine_id}
          empty={search || show ? "No machine matches." : "No machine has activated a licence yet."}
        />
      </div>
    </Page>
  );
}

export function MachineBadges({ machine }: { machine: MachineView }): VNode {
  const { status, alerts } = machine;
  const active = status === "ACTIVE";
  return (
    <span class="row">
      <Status status={status} />
      {active && Date.parse(machine.lease_until) <= Date.now() && <Badge tone="bad">Lease ended</Badge>}
      {machine.air_gapped && <Badge tone="quiet">Air-gapped</Badge>}
      {machine.copied && <Badge tone="bad">Copied</Badge>}
      {active && alerts.length > 0 && <Badge tone="warn">{plural(alerts.length, "alert")}</Badge>}
    </span>
  );
}
