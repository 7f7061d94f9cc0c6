import { CommanderError } from "commander";
import { hasCode, LeaseholdError, toLeaseholdError } from "../platform/errors.ts";
import { printable } from "../platform/text.ts";

export const EXIT = { failed: 1, notLicensed: 2, usage: 64 } as const;

/** Reports an error without its stack, and sets the exit status that goes with it. */
export function fail(thrown: unknown): void {
  if (thrown instanceof CommanderError) {
    // Commander has printed its message, the help or the version already.
    if (thrown.exitCode === 0) return;
    printJson(new LeaseholdError("USAGE", thrown.message.replace(/^error: /, "")));
    process.exitCode = EXIT.usage;
    return;
  }
  const error = toLeaseholdError(thrown);
  process.stderr.write(`leasehold: ${printable(error.message)} [${error.code}]\n`);
  if (error.remedy) process.stderr.write(`${printable(error.remedy)}\n`);
  printJson(error);
  if (error.code === "USAGE") process.exitCode = EXIT.usage;
  else process.exitCode = error.code === "NOT_LICENSED" ? EXIT.notLicensed : EXIT.failed;
}

function printJson(error: LeaseholdError): void {
  const end = process.argv.indexOf("--");
  const own = end < 0 ? process.argv : process.argv.slice(0, end);
  if (own.includes("--json")) process.stdout.write(`${JSON.stringify(error)}\n`);
}

// A reader such as `head` that has seen enough is no failure.
process.stdout.on("error", (error) => {
  if (!hasCode(error, "EPIPE")) fail(error);
});
