import { CommanderError } from "commander";
import { hasCode, LeaseholdError, toLeaseholdError } from "../platform/errors.ts";
import { printable } from "../platform/text.ts";

export const EXIT = { failed: 1, notLicensed: 2, usage: 64 } as const;

/** Reports an error without its stack, and sets the exit status that goes with it. */
export function fail(thrown: unknown): void {
  // The help or the version was asked for, and has been printed.
  if (thrown instanceof CommanderError && thrown.exitCode === 0) return;
  const error = thrown instanceof CommanderError ? usageError(thrown) : toLeaseholdError(thrown);
  process.stderr.write(`leasehold: ${printable(error.message)} [${error.code}]\n`);
  if (error.remedy) process.stderr.write(`${printable(error.remedy)}\n`);
  printJson(error);
  if (error.code === "USAGE") process.exitCode = EXIT.usage;
  else process.exitCode = error.code === "NOT_LICENSED" ? EXIT.notLicensed : EXIT.failed;
}

function usageError({ code, message }: CommanderError): LeaseholdError {
  // Commander prints the help in place of a missing command, and has no message for that.
  if (code === "commander.help") return new LeaseholdError("USAGE", "Name a command.");
  const [cause = "", suggestion] = message.replace(/^error: /, "").split(/\n\((Did you mean .*)\)$/);
  const isMisplaced = /^unknown option '--(json|data-dir|config)['=]/.test(cause);
  const sentence = cause.charAt(0).toUpperCase() + cause.slice(1).replace(/\.?$/, ".");
  return new LeaseholdError("USAGE", sentence, {
    remedy: isMisplaced ? "Put it after the command's name." : (suggestion ?? "Add --help for usage."),
  });
}

function printJson(error: LeaseholdError): void {
  const end = process.argv.indexOf("--");
  const flags = end < 0 ? process.argv : process.argv.slice(0, end);
  if (flags.includes("--json")) process.stdout.write(`${JSON.stringify(error)}\n`);
}

// It is not a failure when a reader such as `head` closes the pipe early.
process.stdout.on("error", (error) => {
  if (!hasCode(error, "EPIPE")) fail(error);
});
