import { type Command, InvalidArgumentError } from "commander";
import type { Kind } from "../platform/settings/kinds.ts";

export interface CommonOptions {
  json?: boolean;
  dataDir?: string;
  config?: string;
}

/** Adds the flags that every command takes. */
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

/** Returns a parser that reads a flag's value in the same way as a setting of this kind. */
export function parsedAs<Value>(kind: Kind<Value>): (text: string) => Value {
  return (text) => {
    const value = kind.parse(text, ".");
    if (value === undefined) throw new InvalidArgumentError(`It must be ${kind.expected}.`);
    return value;
  };
}

/** Collects the values of a flag that may be given several times. */
export function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}
