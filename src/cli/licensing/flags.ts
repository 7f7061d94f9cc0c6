/** The flags that `license issue` and `license update` share, and their names in the admin API. */
import { type Command, InvalidArgumentError } from "commander";
import { DAY, SECOND } from "../../platform/duration.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { duration, integer, type Kind, oneOf } from "../../platform/settings/kinds.ts";
import { isDate, PERPETUAL } from "../../protocol/dates.ts";
import { normalizeFingerprint } from "../../protocol/fingerprint.ts";
import { normalizeLicenseKey } from "../../protocol/license-key.ts";
import type { IssueInput } from "../../server/licensing/licenses/input.ts";
import { parsedAs } from "../options.ts";
import { vendorCommand } from "../vendor/admin.ts";

export interface TermsOptions {
  customer?: string;
  machines?: number;
  expires?: string;
  feature?: Record<string, unknown>;
  heartbeat?: number;
  grace?: number;
  offlinePolicy?: IssueInput["offline_policy"];
  fingerprint?: string;
  trial?: boolean | number;
  reclaimAfter?: number | "never";
  onCopy?: IssueInput["on_copy"];
  transfers?: number;
}

function wholeUnits(unit: number, least: number, expected: string): (text: string) => number {
  return parsedAs({
    expected,
    parse(raw, base) {
      const value = duration(least).parse(raw, base);
      return value !== undefined && value % unit === 0 ? value / unit : undefined;
    },
  });
}

export const inSeconds = wholeUnits(SECOND, SECOND, "a duration in whole seconds, such as 90s, 15m or 7d");
export const inDays = wholeUnits(DAY, DAY, "a number of days, such as 30d");

export const lastDay = parsedAs<string>({
  expected: "a date that exists, written YYYY-MM-DD, or never",
  parse: (raw) =>
    [
      String(raw)
        .trim()
        .replace(/^never$/i, PERPETUAL),
    ].find(isDate),
});

/** Reads a licence's key or id. The error does not repeat the text, which may be a key with one typing error. */
export function licenseArgument(typed: string): string {
  const key = normalizeLicenseKey(typed);
  // In a URL, dots alone would name another route.
  if (key !== undefined && !/^\.+$/.test(key)) return key;
  throw new LeaseholdError("INVALID_LICENSE_KEY", "That cannot be a licence key or id.", {
    remedy: "`leasehold license list --search NAME` finds a customer's licences.",
  });
}

/** A subcommand whose first argument names a licence. */
export function licenseCommand(parent: Command, verb: string, summary: string): Command {
  return vendorCommand(parent, verb, summary).argument("<key>", "the licence's key or id", licenseArgument);
}

/** Statuses are lower case on the command line, and upper case in the admin API. */
export function upperCase<Text extends string>(text: Text | undefined): Uppercase<Text> | undefined {
  return text?.toUpperCase() as Uppercase<Text> | undefined;
}

export const REASON_FLAG = ["--reason <text>", "why, for the audit trail"] as const;
export const LIMIT_FLAG = ["--limit <count>", "at most so many", parsedAs(integer(1, 1e9))] as const;

const fingerprint: Kind<string> = {
  expected: "what `leasehold agent fingerprint` prints",
  parse: (raw) => normalizeFingerprint(String(raw)),
};

/** `true`, `false` and plain numbers keep their type. All else is text, so that `007` and `1.10` stay whole. */
function feature(pair: string, earlier: Record<string, unknown> = {}): Record<string, unknown> {
  const [, name, text] = /^\s*([^=\s][^=]*?)\s*=(.*)$/s.exec(pair) ?? [];
  if (name === undefined) throw new InvalidArgumentError("It must be NAME=VALUE.");
  const typed = [true, false, Number(text)].find(
    (value) => String(value) === text && Number.isFinite(+value),
  );
  return { ...earlier, [name]: typed ?? text };
}

export function withTermsFlags(command: Command): Command {
  return command
    .option(
      "--machines <count>",
      "how many seats (default when issuing: 1)",
      parsedAs(integer(1, 100_000_000)),
    )
    .option("--expires <date>", "the last day, as YYYY-MM-DD in UTC (default when issuing: never)", lastDay)
    .option("--feature <name=value>", "a value for the program to read; repeatable", feature)
    .option("--heartbeat <duration>", "how often machines call (default when issuing: 15m)", inSeconds)
    .option(
      "--grace <duration>",
      "how long they run without the server (default when issuing: 7d)",
      wholeUnits(SECOND, 0, "a duration in whole seconds, such as 12h or 7d"),
    )
    .option(
      "--offline-policy <policy>",
      "window: each heartbeat renews the grace; budget: it is a lifetime quota (default when issuing: window)",
      parsedAs(oneOf(["window", "budget"])),
    )
    .option("--fingerprint <fingerprint>", "bind it to this hardware, with no server", parsedAs(fingerprint))
    .option("--trial [days]", "one per machine, for so many days from its activation, such as 14d", inDays)
    .option(
      "--reclaim-after <duration>",
      "free the seat of a machine that is silent this long, or never",
      (text) => (text === "never" ? text : inSeconds(text)),
    )
    .option(
      "--on-copy <policy>",
      "flag or refuse a copied machine (default when issuing: flag)",
      parsedAs(oneOf(["flag", "refuse"])),
    )
    .option(
      "--transfers <count>",
      "seats that the customer may move a year (default when issuing: 3)",
      parsedAs(integer(0, 10_000)),
    );
}

export function termsFrom(options: TermsOptions): Partial<IssueInput> {
  const { trial, reclaimAfter } = options;
  return {
    customer: options.customer,
    max_machines: options.machines,
    expiry_date: options.expires,
    features: options.feature,
    heartbeat_interval_seconds: options.heartbeat,
    grace_seconds: options.grace,
    offline_policy: options.offlinePolicy,
    hardware_fingerprint: options.fingerprint,
    ...(typeof trial === "number" ? { trial: true, trial_days: trial } : { trial }),
    reclaim_after_seconds: reclaimAfter === "never" ? null : reclaimAfter,
    on_copy: options.onCopy,
    transfers_per_year: options.transfers,
  };
}
