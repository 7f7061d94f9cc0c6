import type { VNode } from "preact";
import type { LicenseView } from "../../server/licensing/licenses/views.ts";
import { Filter, Search } from "../components/filters.tsx";
import { LicenseLink } from "../components/links.tsx";
import { List } from "../components/list.tsx";
import { Page } from "../components/page.tsx";
import { Status } from "../components/status.tsx";
import type { Column } from "../components/table.tsx";
import { Badge } from "../components/text.tsx";
import { count, daysFromToday, expiry } from "../format.ts";
import type { Filters } from "../router.ts";
import { useHasScopes } from "../scopes.ts";
import { Issue } from "./license-actions.tsx";
import { ExportButton } from "./spreadsheets.tsx";

const VIEWS = {
  "": "All licences",
  ACTIVE: "Active",
  expiring: "Expiring in 30 days",
  EXPIRED: "Expired",
  SUSPENDED: "Suspended",
  REVOKED: "Revoked",
};

const COLUMNS: Column<LicenseView>[] = [
  { heading: "Customer", cell: (license) => <LicenseLink {...license} /> },
  {
    heading: "Key",
    cell: ({ license_key }) => <code class="id">…{license_key.slice(-5).replace(/^\.+/, "")}</code>,
  },
  { heading: "Packages", cell: ({ packages }) => <bdi>{packages.join(", ")}</bdi> },
  { heading: "Status", cell: (license) => <LicenseBadges license={license} /> },
  { heading: "Seats", end: true, cell: seats },
  { heading: "Expires", end: true, cell: (license) => <Ends license={license} /> },
];

const STATUSES = ["ACTIVE", "EXPIRED", "SUSPENDED", "REVOKED"] as const;

function Ends({ license: { expiry_date, next_end } }: { license: LicenseView }): VNode {
  return (
    <>
      <time>{expiry(expiry_date)}</time>
      {next_end < expiry_date && (
        <small class="detail">
          a package: <time>{next_end}</time>
        </small>
      )}
    </>
  );
}

export function seats({ seats_used, max_machines }: LicenseView): string {
  return `${count(seats_used)}\u00a0of\u00a0${count(max_machines)}`;
}

export function Licenses({ filters }: { filters: Filters }): VNode {
  const { search, show } = filters;
  const seesKeys = useHasScopes(["license-keys:read"]);
  const wanted =
    show === "expiring"
      ? { expires_by: daysFromToday(30) }
      : { status: STATUSES.find((status) => status === show) };
  return (
    <Page
      title="Licences"
      actions={
        <>
          <ExportButton />
          <Issue />
        </>
      }
    >
      <search class="row">
        <Search
          name="search"
          label={`Search by customer or ${seesKeys ? "key" : "end of key"}`}
          filters={filters}
        />
        <Filter name="show" label="Show" filters={filters} options={VIEWS} />
      </search>
      <div class="card">
        <List
          route="GET /licenses"
          input={{ search, ...wanted }}
          columns={COLUMNS}
          keyOf={({ id }) => id}
          empty={
            search || show ? "No licence matches." : "No licences yet. Issue one, or import a spreadsheet."
          }
        />
      </div>
    </Page>
  );
}

export function LicenseBadges({ license }: { license: LicenseView }): VNode {
  return (
    <span class="row">
      <Status status={license.status} />
      {license.trial && <Badge tone="quiet">Trial</Badge>}
      {license.reclaim_after_seconds !== null && <Badge tone="quiet">Floating</Badge>}
      {license.license_type === "HARDWARE_BOUND" && <Badge tone="quiet">Hardware-bound</Badge>}
    </span>
  );
}
