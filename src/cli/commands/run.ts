import type { Command } from "commander";
import { notLicensed } from "../../client/answer.ts";
import { runLicensed } from "../../host/run/index.ts";
import { SECOND } from "../../platform/duration.ts";
import { duration, type Kind } from "../../platform/settings/kinds.ts";
import { agentOrRefusal, SOCKET_FLAG, type SocketOptions } from "../agent-options.ts";
import { VENDOR_FLAG } from "../device.ts";
import { parsedAs, withCommonOptions } from "../options.ts";

interface Options extends SocketOptions {
  interval?: number;
  reconnect?: number;
  stopTimeout?: number;
}

/** Parses a duration. A plain number of seconds is accepted too, because service managers write timeouts that way. */
function wait(least = 0): (text: string) => number {
  const { parse, expected } = duration(least);
  const kind: Kind<number> = { expected, parse: (raw, base) => parse(raw, base) ?? parse(`${raw}s`, base) };
  return parsedAs(kind);
}

export function define(command: Command): void {
  withCommonOptions(command)
    .usage("[options] <package> -- <program> [arguments...]")
    .argument("<package>", "the package's name")
    .argument("<program>", "the program to run")
    .argument("[arguments...]", "its arguments")
    .option(...SOCKET_FLAG)
    .option(...VENDOR_FLAG)
    .option("--interval <duration>", "how often to ask again (default: 60s)", wait(10))
    .option("--reconnect <duration>", "how long a vanished agent has to come back (default: 5s)", wait())
    .option("--stop-timeout <duration>", "the time between SIGTERM and SIGKILL (default: 10s)", wait())
    .action(async (name: string, program: string, args: string[], options: Options) => {
      const { interval, reconnect, stopTimeout = 10 * SECOND } = options;
      const agent = await agentOrRefusal(name, options);
      if ("licensed" in agent) throw notLicensed(agent);
      process.exitCode = await runLicensed({
        ...agent,
        package: name,
        intervalSeconds: interval && interval / SECOND,
        reconnectSeconds: reconnect && reconnect / SECOND,
        program,
        args,
        stopTimeout,
      });
    });
}
