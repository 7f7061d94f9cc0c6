import type { Command } from "commander";
import { withContentKey } from "../../client/content.ts";
import { decryptFile, encryptFile } from "../../files/single.ts";
import { hasCode, LeaseholdError } from "../../platform/errors.ts";
import { agentOptionsOf, SOCKET_FLAG, type SocketOptions } from "../agent-options.ts";
import { VENDOR_FLAG } from "../device.ts";
import {
  CHUNK_SIZE_FLAG,
  type FormatFlags,
  OUTPUT_FLAG,
  type OutputFlags,
  RANGE_FLAG,
} from "../files/flags.ts";
import { inputOf, refuseTerminal, writeTo } from "../files/terminal.ts";
import { subcommand } from "../options.ts";
import { callAdmin, type VendorOptions, vendorCommand } from "../vendor/admin.ts";

async function seal(
  name: string,
  from: string | undefined,
  flags: VendorOptions & OutputFlags & FormatFlags,
) {
  refuseTerminal(flags);
  const { key, ...about } = await callAdmin(flags, "POST /content-keys", { package: name });
  const { chunkSize } = flags;
  await writeTo(
    flags,
    (output, control) => encryptFile(inputOf(from), output, key, { ...control, chunkSize }),
    about,
  );
}

async function open(name: string, from: string | undefined, flags: SocketOptions & OutputFlags) {
  const { range } = flags;
  try {
    await withContentKey(name, await agentOptionsOf(flags), (key) =>
      writeTo(flags, (output, control) => decryptFile(inputOf(from), output, key, { ...control, range }), {
        package: name,
      }),
    );
  } catch (cause) {
    // As in `check`, a package counts as not licensed when no agent is running to confirm the licence.
    if (!(cause instanceof LeaseholdError && hasCode(cause, "AGENT_UNREACHABLE", "BAD_REPLY"))) throw cause;
    throw new LeaseholdError("NOT_LICENSED", cause.message, { remedy: cause.remedy, cause });
  }
}

export function define(content: Command): void {
  vendorCommand(content, "seal <package> [in]", "encrypt a file so that it opens only under a licence")
    .option(...OUTPUT_FLAG)
    .option(...CHUNK_SIZE_FLAG)
    .action(seal);
  subcommand(content, "open <package> [in]", "decrypt sealed content, if the package is licensed here")
    .option(...OUTPUT_FLAG)
    .option(...RANGE_FLAG)
    .option(...VENDOR_FLAG)
    .option(...SOCKET_FLAG)
    .action(open);
}
