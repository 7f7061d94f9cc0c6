import { createInterface } from "node:readline";
import { LeaseholdError } from "../platform/errors.ts";

export interface ConfirmOptions {
  yes?: boolean;
}

export const YES_FLAG = ["-y, --yes", "do not ask first"] as const;

/** Asks the user to confirm a destructive action, unless `--yes` was given. Throws if it is not confirmed. */
export async function confirm({ yes }: ConfirmOptions, question: string): Promise<void> {
  if (yes) return;
  if (!process.stdin.isTTY) {
    throw new LeaseholdError("USAGE", `${question} There is no terminal to ask on, so nothing was done.`, {
      remedy: "Add --yes to confirm.",
    });
  }
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await new Promise<string>((resolve) => {
    terminal.once("close", () => resolve("")).question(`${question} [y/N] `, resolve);
  });
  terminal.close();
  if (!/^y(es)?$/i.test(answer.trim())) throw new LeaseholdError("CANCELLED", "Nothing was done.");
}
