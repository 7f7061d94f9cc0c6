import type { Command } from "commander";
import { type Answer, notLicensed } from "../../client/answer.ts";
import { check } from "../../client/watch.ts";
import { SECOND } from "../../platform/duration.ts";
import { duration } from "../../platform/settings/kinds.ts";
import { printable } from "../../platform/text.ts";
import { agentOrRefusal, SOCKET_FLAG, type SocketOptions } from "../agent-options.ts";
import { VENDOR_FLAG } from "../device.ts";
import { EXIT } from "../failure.ts";
import { parsedAs, withCommonOptions } from "../options.ts";
import { fields, print } from "../output.ts";

interface Options extends SocketOptions {
  timeout?: number;
  wait?: number;
}

export function define(command: Command): void {
  withCommonOptions(command)
    .argument("<package>", "the package's name")
    .option(...SOCKET_FLAG)
    .option(...VENDOR_FLAG)
    .option("--timeout <duration>", "how long the agent may take (default: 5s)", parsedAs(duration(1)))
    .option(
      "--wait <duration>",
      "how long to wait while it is connecting (default: 5s)",
      parsedAs(duration()),
    )
    .action(checkPackage);
}

async function checkPackage(name: string, options: Options): Promise<void> {
  const { timeout = 5 * SECOND, wait = 5 * SECOND } = options;
  const agent = await agentOrRefusal(name, options);
  const waits = { timeoutSeconds: timeout / SECOND, connectingSeconds: wait / SECOND };
  const answer = "licensed" in agent ? agent : await check({ ...agent, ...waits, package: name });
  print(options, answer, answer.licensed ? describe(answer) : "");
  if (answer.licensed) return;
  const { message, code, remedy } = notLicensed(answer);
  process.stderr.write(`leasehold: ${printable(message)} [${code}]\n${remedy ? `${remedy}\n` : ""}`);
  process.exitCode = EXIT.notLicensed;
}

function describe({ package: name, mode, expiry_date, valid_until, features }: Answer): string {
  const details = fields({
    mode,
    expiry_date,
    valid_until:
      valid_until > 0 ? new Date(valid_until * SECOND).toISOString().replace(".000", "") : undefined,
    features: Object.keys(features).length > 0 ? features : undefined,
  });
  return `${name} is licensed.\n${details}`;
}
