import type { Command } from "commander";
import { formatDuration, SECOND } from "../../platform/duration.ts";
import { oneOf, textThat } from "../../platform/settings/kinds.ts";
import { printable } from "../../platform/text.ts";
import { MACHINE_STATUSES } from "../../server/licensing/machines/machine.ts";
import type { MachineDetail } from "../../server/licensing/machines/views.ts";
import { type ConfirmOptions, confirm, YES_FLAG } from "../confirm.ts";
import { inSeconds, LIMIT_FLAG, REASON_FLAG, upperCase } from "../licensing/flags.ts";
import { fileWriter } from "../licensing/output-file.ts";
import { machineTable, section, stateOf, warn } from "../licensing/text.ts";
import { parsedAs } from "../options.ts";
import { fields, print } from "../output.ts";
import { callAdmin, listAll, type VendorOptions, vendorCommand, withAdmin } from "../vendor/admin.ts";
import { defineMachineImport } from "../vendor/import-machines.ts";

interface ListOptions extends VendorOptions {
  search?: string;
  license?: string;
  status?: (typeof STATUSES)[number];
  copied?: boolean;
  limit?: number;
}

interface ActionOptions extends VendorOptions, ConfirmOptions {
  reason?: string;
}

interface ExtendOptions extends VendorOptions {
  output: string;
  validFor?: number;
}

const STATUSES = MACHINE_STATUSES.map((status) => status.toLowerCase() as Lowercase<typeof status>);

const ACTIONS = [
  ["release", "free a machine's seat at once", "Release the machine? It stops when it next calls."],
  [
    "decommission",
    "have a machine delete its licence state, then free its seat",
    "Decommission the machine? It stops, and deletes its licence state and secrets.",
  ],
  ["unflag", "clear a machine's copy flag", undefined],
] as const;

const machineId = parsedAs(textThat("a machine's id", (text) => /^[A-Za-z0-9][\w.:-]*$/.test(text)));

function aboutMachine(parent: Command, verb: string, summary: string): Command {
  return vendorCommand(parent, verb, summary).argument("<id>", "the machine's id", machineId);
}

export function define(command: Command): void {
  vendorCommand(command, "list", "list machines")
    .option("--search <text>", "the start of an id, or of any word of a label")
    .option("--license <key>", "those of one licence, by key or id")
    .option("--status <status>", STATUSES.join(", "), parsedAs(oneOf(STATUSES)))
    .option("--copied", "those that are flagged as copied")
    .option(...LIMIT_FLAG)
    .action(list);

  aboutMachine(command, "show", "show a machine, its history, and why it is locked out if it is").action(
    show,
  );

  for (const [verb, summary, question] of ACTIONS) {
    aboutMachine(command, verb, summary)
      .option(...REASON_FLAG)
      .option(...YES_FLAG)
      .action(async (id: string, options: ActionOptions) => {
        if (question) await confirm(options, question);
        await act(verb, id, options);
      });
  }

  aboutMachine(command, "extend", "write an emergency lease for a machine that cannot reach the server")
    .option("--valid-for <duration>", "how long it lasts, from now (default: 7d)", inSeconds)
    .requiredOption("-o, --output <file>", "where to write it")
    .action(extend);

  defineMachineImport(command);
}

async function list({ search, license, status, copied, limit, ...options }: ListOptions): Promise<void> {
  const query = { search, license_key: license, status: upperCase(status), copied };
  const machines = await withAdmin(options, (admin) =>
    listAll((paging) => admin("GET /machines", { ...query, ...paging }), limit),
  );
  print(options, machines, machineTable(machines));
}

async function show(id: string, options: VendorOptions): Promise<void> {
  const machine = await callAdmin(options, "GET /machines/:id", { id });
  print(options, machine, machineText(machine));
}

async function act(
  verb: (typeof ACTIONS)[number][0],
  id: string,
  { reason, ...options }: ActionOptions,
): Promise<void> {
  const machine = await callAdmin(options, `POST /machines/:id/${verb}`, { id, reason });
  if (machine.air_gapped && machine.status !== "ACTIVE") {
    warn(`The machine has no network, so it can run until its lease ends, at ${machine.lease_until}.`);
  }
  print(options, machine, machineTable([machine]));
}

async function extend(id: string, { output, validFor, ...options }: ExtendOptions): Promise<void> {
  const write = fileWriter(output);
  const input = { id, valid_for_seconds: validFor };
  const { file, ...lease } = await callAdmin(options, "POST /machines/:id/extend", input);
  await write(file);
  const text = `Wrote ${output}, valid until ${lease.valid_until}. It is for \`leasehold agent apply\`.`;
  print(options, { ...lease, output }, text);
}

function machineText(machine: MachineDetail): string {
  const { diagnosis, history, alerts, spent_seconds } = machine;
  const verdict = `${diagnosis.locked_out ? "Locked out. " : ""}${diagnosis.summary} ${diagnosis.remedy ?? ""}`;
  const facts = fields({
    machine: machine.machine_id,
    label: machine.label,
    status: machine.status,
    verdict: stateOf(diagnosis),
    licence: machine.license_key,
    customer: machine.customer,
    software: [machine.software_version, machine.platform, machine.client].filter(Boolean),
    "last seen": machine.last_seen_at + (machine.air_gapped ? ", by file" : ""),
    "lease until": machine.lease_until,
    "seat until": machine.seat_until ?? undefined,
    "budget spent": spent_seconds > 0 ? formatDuration(spent_seconds * SECOND) : undefined,
  });
  const packageRows = (diagnosis.packages ?? []).map(({ name, reason, until, sent_until }) => [
    name,
    until ? `licensed until ${until}` : `not licensed (${reason})`,
    sent_until ? `until ${sent_until} if it has applied its files` : "",
  ]);
  const alertRows = alerts.map(({ severity, message }) => [severity, message]);
  const historyRows = history.map(({ at, message }) => [at, message]);
  return `${printable(verdict.trim())}\n\n${facts}${section("Packages", packageRows)}${section("Alerts", alertRows)}${section("History", historyRows)}`;
}
