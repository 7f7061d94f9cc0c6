import type { VNode } from "preact";
import { MINUTE } from "../../platform/duration.ts";
import type { FileForMachine, MachineDetail } from "../../server/licensing/machines/views.ts";
import { change } from "../api.ts";
import { Action } from "../components/action.tsx";
import { fieldSeconds, Input } from "../components/fields.tsx";
import { LicenseLink } from "../components/links.tsx";
import { Loaded } from "../components/loaded.tsx";
import { Card, Page } from "../components/page.tsx";
import { SEVERITY_TONES } from "../components/status.tsx";
import { StatusChange } from "../components/status-change.tsx";
import { type Column, Table } from "../components/table.tsx";
import { Facts, Notice, Sentence, Time } from "../components/text.tsx";
import { PERPETUAL, period, words } from "../format.ts";
import { useQuery } from "../query.ts";
import { pathOf } from "../router.ts";
import { FileToSend } from "./air-gap.tsx";
import { MachineBadges } from "./machines.tsx";

type OfMachine = { machine: MachineDetail };

const HISTORY_COLUMNS: Column<MachineDetail["history"][number]>[] = [
  { heading: "Event", cell: ({ event }) => words(event) },
  {
    heading: "Detail",
    cell: ({ message }) => (
      <bdi>
        <Sentence text={message} />
      </bdi>
    ),
  },
  { heading: "When", end: true, cell: ({ at }) => <Time at={at} exact /> },
];

export function MachinePage({ id }: { id: string }): VNode {
  const query = useQuery<MachineDetail>(pathOf("machines", id), MINUTE / 4);
  return (
    <Loaded query={query}>
      {(machine) => (
        <Page
          title={machine.label || machine.machine_id}
          about={<MachineBadges machine={machine} />}
          actions={<Actions machine={machine} />}
        >
          <Verdict machine={machine} />
          <Details machine={machine} />
          <Card title="History">
            <Table
              items={machine.history}
              columns={HISTORY_COLUMNS}
              keyOf={(entry) => machine.history.indexOf(entry)}
              empty="Nothing yet."
            />
          </Card>
        </Page>
      )}
    </Loaded>
  );
}

function Verdict({ machine: { diagnosis, alerts } }: OfMachine): VNode {
  const { locked_out, summary, remedy } = diagnosis;
  return (
    <>
      <Notice
        tone={locked_out ? "bad" : remedy ? "warn" : "good"}
        title={locked_out ? "Locked out" : "Licensed"}
      >
        <Sentence text={`${summary}\n${remedy ?? ""}`.trim()} />
      </Notice>
      {alerts.map(({ name, severity, message }) => (
        <Notice key={name} tone={SEVERITY_TONES[severity]} title={`The machine reports: ${words(name)}`}>
          <bdi>{message}</bdi>
        </Notice>
      ))}
    </>
  );
}

function Details({ machine }: OfMachine): VNode {
  const { lease_until, seat_until, copied_at, spent_seconds, platform, software_version } = machine;
  return (
    <div class="columns">
      <Card title="Seat">
        <Facts
          facts={{
            Licence: <LicenseLink to={machine} />,
            Activated: <Time at={machine.activated_at} exact />,
            "Last seen": <Time at={machine.last_seen_at} />,
            "Last answer": words(machine.last_outcome),
            "Lease ends": <Time at={lease_until.startsWith(PERPETUAL) ? null : lease_until} exact />,
            "Seat kept until": seat_until && <Time at={seat_until} exact />,
            "Budget spent": spent_seconds > 0 && period(spent_seconds),
            "Copy seen": copied_at && <Time at={copied_at} exact />,
          }}
        />
      </Card>
      <Card title="Machine">
        <Facts
          facts={{
            Id: <code>{machine.machine_id}</code>,
            Platform: platform && <bdi>{platform}</bdi>,
            Version: software_version && <bdi>{software_version}</bdi>,
            Client: words(machine.client),
            Fingerprint: machine.fingerprint && <code>{machine.fingerprint}</code>,
          }}
        />
      </Card>
    </div>
  );
}

function Actions({ machine }: OfMachine): VNode {
  const { machine_id, status } = machine;
  const path = pathOf("machines", machine_id);
  const shared = { subject: machine.label || machine_id, needs: "support" } as const;
  return (
    <>
      {status === "ACTIVE" && <Extend path={path} />}
      {machine.copied && (
        <StatusChange {...shared} label="Unflag" path={`${path}/unflag`} done="Copy flag cleared.">
          The copy flag is cleared, and a refused copy is let back in. If two machines still share this
          identity, it is flagged again.
        </StatusChange>
      )}
      {status !== "RELEASED" && status !== "DECOMMISSIONED" && (
        <StatusChange
          {...shared}
          label="Release"
          path={`${path}/release`}
          done="Seat released."
          look="danger"
        >
          Its seat is free at once, which suits a machine that is lost or broken. If it calls again it is
          refused, until someone activates it anew.
        </StatusChange>
      )}
      {!status.startsWith("DECOMMISSION") && (
        <StatusChange
          {...shared}
          label="Decommission"
          path={`${path}/decommission`}
          done="Decommissioning ordered."
          look="danger"
        >
          At its next heartbeat it stops, and deletes its licence state and secrets. Its seat is free once it
          confirms that.
        </StatusChange>
      )}
    </>
  );
}

function Extend({ path }: { path: string }): VNode {
  async function run(form: FormData): Promise<VNode> {
    const input = { valid_for_seconds: fieldSeconds(form, "valid_for") };
    return (
      <FileToSend made={await change<FileForMachine>("POST", `${path}/extend`, input)} kind="extension" />
    );
  }
  return (
    <Action
      label="Emergency extension"
      title="Make an emergency extension"
      confirm="Make file"
      needs="support"
      run={run}
    >
      <p>
        A file to e-mail to a machine that cannot reach the server. It cannot be taken back once it is sent.
      </p>
      <Input
        label="Valid for"
        name="valid_for"
        defaultValue="7d"
        hint="Never beyond the licence's last day."
        required
      />
    </Action>
  );
}
