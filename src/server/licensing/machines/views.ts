/** Machines as the admin API shows them. */
import { z } from "zod";
import type { License } from "../licenses/license.ts";
import { iso } from "../licenses/views.ts";
import { MACHINE_STATUSES, type Machine } from "./machine.ts";

const time = z.iso.datetime();
/** A perpetual lease ends in the year 10000, which RFC 3339 cannot write. */
const LAST_TIME = Date.parse("9999-12-31T23:59:59.999Z");

export const isoUntil = (end: number): string => iso(Math.min(end, LAST_TIME));

export const machineView = z.object({
  machine_id: z.string(),
  label: z.string().nullable(),
  status: z.enum(MACHINE_STATUSES),
  license_id: z.string(),
  license_key: z.string(),
  customer: z.string(),
  platform: z.string().nullable(),
  software_version: z.string().nullable(),
  client: z.enum(["leasehold", "sentinel"]),
  air_gapped: z.boolean(),
  activated_at: time,
  last_seen_at: time,
  last_outcome: z.string().describe("The status that it was last answered with."),
  lease_until: time,
  seat_until: time.nullable().describe("When its floating seat may go to another machine."),
  spent_seconds: z.number(),
  copied: z.boolean(),
  copied_at: time.nullable(),
  alerts: z.array(
    z.object({ severity: z.enum(["critical", "warning", "info"]), name: z.string(), message: z.string() }),
  ),
});

const diagnosis = z.object({
  locked_out: z.boolean(),
  reason: z.string(),
  summary: z.string(),
  remedy: z.string().nullable(),
});

export const machineDetail = machineView.extend({
  fingerprint: z.string().nullable(),
  diagnosis,
  history: z.array(z.object({ at: time, event: z.string(), message: z.string() })).describe("Newest first."),
});

/** A signed file on its way to a machine. */
export const fileForMachine = z.object({
  machine_id: z.string(),
  license_id: z.string(),
  license_key: z.string(),
  status: z.string(),
  valid_until: time.nullable(),
  file: z.string(),
});

export type MachineView = z.output<typeof machineView>;
export type MachineDetail = z.output<typeof machineDetail>;
export type Diagnosis = z.output<typeof diagnosis>;
export type FileForMachine = z.output<typeof fileForMachine>;

export function describeMachine(
  machine: Machine,
  license: Pick<License, "license_key" | "customer">,
): MachineView {
  const { label, status, platform, software_version, spent_seconds, seat_until, copied_at } = machine;
  return {
    machine_id: machine.id,
    label,
    status,
    license_id: machine.license_id,
    license_key: license.license_key,
    customer: license.customer,
    platform,
    software_version,
    client: machine.protocol === 1 ? "sentinel" : "leasehold",
    air_gapped: machine.delivery === "file",
    activated_at: iso(machine.activated_at),
    last_seen_at: iso(machine.last_seen_at),
    last_outcome: machine.outcome,
    lease_until: isoUntil(Math.max(machine.lease_until, machine.file_lease_until)),
    seat_until: seat_until === null ? null : isoUntil(seat_until),
    spent_seconds,
    copied: copied_at !== null,
    copied_at: copied_at === null ? null : iso(copied_at),
    alerts: JSON.parse(machine.alerts ?? "[]"),
  };
}
