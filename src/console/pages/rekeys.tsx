import type { VNode } from "preact";
import { MINUTE } from "../../platform/duration.ts";
import type { Figures } from "../../server/overview/figures.ts";
import type { TelemetrySummary } from "../../server/telemetry/summary.ts";
import { Bars } from "../components/charts.tsx";
import { Loaded } from "../components/loaded.tsx";
import { Card, Page } from "../components/page.tsx";
import { type Column, Table } from "../components/table.tsx";
import { Badge } from "../components/text.tsx";
import { count, words } from "../format.ts";
import { useQuery } from "../query.ts";

const SLICES = {
  by_platform: "Platform",
  by_app_version: "Application version",
  by_storage_tier: "Storage",
} as const;

const TALLY_COLUMNS = (["active", "deferring", "overdue", "failing"] as const).map(
  (kind): Column<TelemetrySummary["by_platform"][number]> => ({
    heading: words(kind),
    end: true,
    cell: (slice) => count(slice[kind]),
  }),
);

function percent(rate: number): string {
  return rate.toLocaleString("en", { style: "percent", maximumFractionDigits: 1 });
}

export function RekeyAlerts({ alerts }: Pick<Figures["rekeys"], "alerts">): VNode {
  return (
    <div class="row">
      {alerts.map(({ name, firing, rate, threshold }) => (
        <Badge key={name} tone={firing ? "bad" : "good"}>
          {firing && "Alert: "}
          {percent(rate)} {name === "rekey_overdue" ? "overdue" : "deferring"}, {firing ? "over" : "within"}{" "}
          {percent(threshold)}
        </Badge>
      ))}
    </div>
  );
}

export function Rekeys(): VNode {
  const query = useQuery("GET /telemetry", {}, MINUTE / 2);
  return (
    <Page title="Rekeying" about="Devices with a local database that reported in the last 24 hours.">
      <Loaded query={query}>
        {(summary) => (
          <>
            <RekeyAlerts alerts={summary.alerts} />
            <Reasons events={summary.events} />
            {Object.entries(SLICES).map(([slice, heading]) => (
              <Card key={slice} title={`By ${heading.toLowerCase()}`}>
                <Table
                  items={summary[slice as keyof typeof SLICES]}
                  columns={[{ heading, cell: ({ value }) => <bdi>{value}</bdi> }, ...TALLY_COLUMNS]}
                  keyOf={({ value }) => value}
                  empty="No device has reported."
                />
              </Card>
            ))}
          </>
        )}
      </Loaded>
    </Page>
  );
}

function Reasons({ events }: Pick<TelemetrySummary, "events">): VNode {
  const totals = new Map<string, number>();
  for (const { event, detail, count } of events) {
    if (event.endsWith("_deferred")) totals.set(detail, (totals.get(detail) ?? 0) + count);
  }
  const bars = [...totals].map(([reason, value]) => ({
    label: words(reason.replace(/^db_/, "database_")),
    value,
    tone: "warn" as const,
  }));
  return (
    <Card title="Why rekeys were deferred" about="In the last 14 days">
      {bars.length > 0 ? (
        <Bars bars={bars.sort((a, b) => b.value - a.value)} />
      ) : (
        <p class="empty">None was.</p>
      )}
    </Card>
  );
}
