import type { Command } from "commander";
import { askAgent } from "../../agent/admin/client.ts";
import { listAudit, verifyAudit } from "../../agent/audit/reader.ts";
import type { AuditRecord } from "../../agent/audit/record.ts";
import { openNamespace } from "../../keystore/open.ts";
import { agentsContext } from "../../keystore/system.ts";
import { systemDisk } from "../../platform/disk.ts";
import { parseDuration } from "../../platform/duration.ts";
import { stderrLog } from "../../platform/log.ts";
import { integer, type Kind } from "../../platform/settings/kinds.ts";
import { isDate } from "../../protocol/dates.ts";
import { type Device, type DeviceOptions, locateDevice, VENDOR_FLAG } from "../device.ts";
import { parsedAs, subcommand } from "../options.ts";
import { print, table } from "../output.ts";

interface ListOptions extends DeviceOptions {
  event?: string;
  since?: number;
  limit?: number;
}

const dateOrAge: Kind<number> = {
  expected: "a date such as 2026-03-01, a time such as 2026-03-01T08:00:00Z, or an age such as 12h",
  parse(raw) {
    const age = parseDuration(String(raw));
    if (age !== undefined) return Date.now() - age;
    const time = isDate(String(raw).slice(0, 10)) ? Date.parse(String(raw)) : Number.NaN;
    return Number.isNaN(time) ? undefined : time;
  },
};

export function define(command: Command): void {
  subcommand(command, "list", "show the agent's audit records, oldest first")
    .option("--event <name>", "only this event")
    .option("--since <time>", "only from this date, time or age on", parsedAs(dateOrAge))
    .option("--limit <count>", "only the newest", parsedAs(integer(1, 10_000_000)))
    .option(...VENDOR_FLAG)
    .action(list);
  subcommand(command, "verify", "look for edited and missing records")
    .option(...VENDOR_FLAG)
    .action(verify);
}

/** Asks the agent to flush its log. A failure is ignored, because the commands read the files directly. */
async function locateAndFlush(options: DeviceOptions): Promise<Device> {
  const device = await locateDevice(options);
  await askAgent(device.dataDir, "audit.flush", {}).catch(() => undefined);
  return device;
}

async function list(options: ListOptions): Promise<void> {
  const records = await listAudit(systemDisk, (await locateAndFlush(options)).dataDir, options);
  print(options, records, options.json ? "" : table(records.map(row)));
}

function row({ timestamp, event, ...fields }: AuditRecord): string[] {
  const details = Object.entries(fields)
    .filter(([name]) => !["agent_id", "seq", "prev", "mac"].includes(name))
    .map(([name, value]) => `${name}=${typeof value === "string" ? value : JSON.stringify(value)}`);
  return [timestamp, event, details.join(" ")];
}

async function verify(options: DeviceOptions): Promise<void> {
  const device = await locateAndFlush(options);
  const records = await verifyAudit(
    systemDisk,
    device.dataDir,
    await openNamespace(agentsContext(device, stderrLog("warn")), "agent"),
  );
  print(options, { ok: true, records }, `The audit log is whole: ${records} records verified.`);
}
