import type { VNode } from "preact";
import type { AuditRecord } from "../../server/auth/audit.ts";
import { Search } from "../components/filters.tsx";
import { List } from "../components/list.tsx";
import { Page } from "../components/page.tsx";
import type { Column } from "../components/table.tsx";
import { Time } from "../components/text.tsx";
import { withPlainTimes, words } from "../format.ts";
import { type Filters, pathOf, withQuery } from "../router.ts";

const LONGEST_DETAILS = 300;
/** Fields left out of the Details column, because the link to the record or the record's own page shows them. */
const NOT_DETAILS = ["customer", "label", "license_key", "message"];

const COLUMNS: Column<AuditRecord>[] = [
  { heading: "Action", cell: ({ action }) => <a href={withQuery("#/audit", { action })}>{words(action)}</a> },
  { heading: "On", cell: (record) => <Target record={record} /> },
  { heading: "By", cell: ({ actor }) => <bdi>{actor}</bdi> },
  {
    heading: "Details",
    cell: (record) => (
      <small>
        <bdi>{detailsOf(record)}</bdi>
      </small>
    ),
  },
  { heading: "When", end: true, cell: ({ at }) => <Time at={at} exact /> },
];

function detailsOf({ details }: AuditRecord): string {
  if (typeof details.message === "string") return withPlainTimes(details.message);
  const text = Object.entries(details)
    .map(([name, value]) => [name, typeof value === "string" ? value : JSON.stringify(value)] as const)
    .filter(([name, value]) => !NOT_DETAILS.includes(name) && !["null", "false", "{}", "[]"].includes(value))
    .map(([name, value]) => `${words(name)}: ${value.replace(/^\["|"\]$|"(?=,")|(?<=",)"/g, "")}`)
    .join(" · ");
  return withPlainTimes(text.length > LONGEST_DETAILS ? `${text.slice(0, LONGEST_DETAILS)}…` : text);
}

function Target({ record: { action, target, details } }: { record: AuditRecord }): VNode | null {
  if (!target) return null;
  const section = (["licenses", "machines"] as const).find((name) =>
    action.startsWith(`${name.slice(0, -1)}.`),
  );
  if (!section) return <code>{target}</code>;
  const [name, stub] =
    section === "machines"
      ? [details.label, `${target.slice(0, 8)}…`]
      : [details.customer, `…${target.slice(-5)}`];
  return (
    <a href={`#${pathOf(section, target)}`}>
      <bdi>{typeof name === "string" && name ? name : stub}</bdi>
    </a>
  );
}

export function AuditList({ filters, ofOneRecord }: { filters: Filters; ofOneRecord?: boolean }): VNode {
  return (
    <List
      path="/audit"
      filters={filters}
      pageSize={ofOneRecord ? 10 : 50}
      columns={COLUMNS.filter(({ heading }) => !ofOneRecord || heading !== "On")}
      keyOf={({ id }) => id}
      empty="Nothing matches."
    />
  );
}

export function Audit({ filters }: { filters: Filters }): VNode {
  const { actor, action, target } = filters;
  return (
    <Page title="Audit trail" about="Who did what, newest first. Filters match whole values.">
      <search class="row">
        <Search name="actor" label="By: a token's name" filters={filters} />
        <Search name="action" label="Action, such as license.revoked" filters={filters} />
        <Search name="target" label="On: a licence key or machine id" filters={filters} />
      </search>
      <div class="card">
        <AuditList filters={{ actor, action, target }} />
      </div>
    </Page>
  );
}
