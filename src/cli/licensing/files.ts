/** The `license` commands that write a signed file for a customer. */
import type { Command } from "commander";
import { readTextFile } from "../../platform/text.ts";
import { MAX_AIR_GAP_BYTES } from "../../protocol/air-gap.ts";
import { print } from "../output.ts";
import { callAdmin, type VendorOptions, vendorCommand } from "../vendor/admin.ts";
import { inSeconds, licenseCommand } from "./flags.ts";
import { fileWriter } from "./output-file.ts";

interface FileOptions extends VendorOptions {
  output: string;
  sentinel?: boolean;
  validFor?: number;
}

export function defineFiles(command: Command): void {
  licenseCommand(command, "download", "write a licence's file again, with its present terms")
    .option("--sentinel", "sign it with the one key that Sentinel clients know")
    .requiredOption("-o, --output <file>", "where to write it")
    .action(download);

  vendorCommand(command, "answer <file>", "answer the request of a machine that has no network")
    .option("--valid-for <duration>", "how long its lease lasts (default: until the licence ends)", inSeconds)
    .requiredOption("-o, --output <file>", "where to write the answer")
    .action(answer);
}

async function download(key: string, { output, sentinel, ...options }: FileOptions): Promise<void> {
  const write = fileWriter(output);
  const { file } = await callAdmin(options, "GET /licenses/:key/file", { key, sentinel });
  await write(file);
  print(options, { output }, `Wrote ${output}.`);
}

async function answer(path: string, { output, validFor, ...options }: FileOptions): Promise<void> {
  const write = fileWriter(output);
  const request = readTextFile(path, "request file", MAX_AIR_GAP_BYTES);
  const input = { request, valid_for_seconds: validFor };
  const { file, ...answered } = await callAdmin(options, "POST /air-gap/answer", input);
  await write(file);
  const until = answered.valid_until ? ` until ${answered.valid_until}` : "";
  print(
    options,
    { ...answered, output },
    `Wrote ${output}: ${answered.machine_id} is ${answered.status}${until}.`,
  );
}
