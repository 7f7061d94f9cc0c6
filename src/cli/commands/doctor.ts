import type { Command } from "commander";
import { writeBundle } from "../../host/doctor/bundle.ts";
import { diagnose } from "../../host/doctor/diagnose.ts";
import { type DeviceOptions, locateDevice, VENDOR_FLAG } from "../device.ts";
import { EXIT } from "../failure.ts";
import { withCommonOptions } from "../options.ts";
import { print, table } from "../output.ts";

export function define(doctor: Command): void {
  withCommonOptions(doctor)
    .option(...VENDOR_FLAG)
    .option("--bundle <file>", "also write a report for the vendor's support, with no secret in it")
    .action(examine);
}

async function examine(options: DeviceOptions & { bundle?: string }): Promise<void> {
  const { bundle } = options;
  const diagnosis = await diagnose(() => locateDevice(options), options.dataDir);
  const { ok, checks, dataDir } = diagnosis;
  if (bundle !== undefined) await writeBundle(bundle, diagnosis);
  const rows = checks.flatMap(({ check, status, message, remedy }) => [
    [status === "failed" ? "FAILED" : status, check, message],
    ...(remedy ? [[" ", " ", remedy]] : []),
  ]);
  const text = table(rows) + (bundle === undefined ? "" : `\n\nSend ${bundle} to the vendor's support.`);
  print(options, { ok, data_dir: dataDir, checks, bundle }, text);
  if (!ok) process.exitCode = EXIT.failed;
}
