import { type Command, InvalidArgumentError } from "commander";
import type { Kind } from "../platform/settings/kinds.ts";

export interface CommonOptions {
  json?: boolean;
  dataDir?: string;
  config?: string;
}

/** Gives a command the flags that all share. */
export function withCommonOptions(command: Command): Command {
  return command
    .option("--data-dir <dir>", "the data directory", nonEmpty)
    .option("--config <file>", "the settings file (default: leasehold.toml in the data directory)")
    .option("--json", "print JSON");
}

/** An unset shell variable must not turn the working directory into the data directory. */
function nonEmpty(path: string): string {
  if (path === "") throw new InvalidArgumentError("It must not be empty.");
  return path;
}

export function subcommand(parent: Command, usage: string, summary: string): Command {
  return withCommonOptions(parent.command(usage).description(summary));
}

/** Reads a flag's value as a setting of that kind is read. */
export function parsedAs<Value>(kind: Kind<Value>): (text: string) => Value {
  return (text) => {
    const value = kind.parse(text, ".");
    if (value === undefined) throw new InvalidArgumentError(`It must be ${kind.expected}.`);
    return value;
  };
}

/** For a flag that may be given several times. */
export function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}
