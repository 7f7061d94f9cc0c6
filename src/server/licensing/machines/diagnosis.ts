/** Explains to the support desk whether a machine is locked out, and why. */
import { formatDuration, SECOND } from "../../../platform/duration.ts";
import { inactiveError, type License } from "../licenses/license.ts";
import { iso } from "../licenses/views.ts";
import { grantedTo, type Machine } from "./machine.ts";
import type { Refusal } from "./refusals.ts";
import type { Diagnosis } from "./views.ts";

function lockedOut(reason: string, summary: string, remedy: string | undefined): Diagnosis {
  return { locked_out: true, reason, summary, remedy: remedy ?? null };
}

export function diagnose(machine: Machine, license: License, now: number, refusal?: Refusal): Diagnosis {
  const since = iso(machine.changed_at);
  if (machine.status === "RELEASED" || machine.status === "DECOMMISSIONED") {
    const summary = `It was ${machine.status.toLowerCase()} at ${since}.`;
    return lockedOut(machine.status, summary, "Run `leasehold agent activate` on it. It needs a free seat.");
  }
  if (machine.status === "DECOMMISSION_PENDING") {
    const summary = `Its decommissioning was ordered at ${since}, and it has not acknowledged that.`;
    return lockedOut(machine.status, summary, "If it will never be heard from again, release it.");
  }
  const obstacle = refusal?.code === "STALE_LICENSE" ? undefined : inactiveError(license, now);
  if (obstacle) return lockedOut(obstacle.code, obstacle.message, obstacle.remedy);
  if (refusal) {
    const summary = `Its request at ${iso(refusal.at)} was refused: ${refusal.message}`;
    const locked_out = refusal.code === "MACHINE_KEY_MISMATCH" || now >= machine.lease_until;
    return { locked_out, reason: refusal.code, summary, remedy: REMEDIES[refusal.code] ?? null };
  }
  const trial = grantedTo(machine, license);
  if (inactiveError(trial, now)) {
    return lockedOut(
      "TRIAL_ENDED",
      `Its trial ended on ${trial.expiry_date}.`,
      "Lengthen the trial, or end it.",
    );
  }
  return (
    diagnoseSilence(machine, license, now) ?? {
      locked_out: false,
      reason: "ACTIVE",
      ...describeActive(machine),
    }
  );
}

const REMEDIES: Partial<Record<string, string>> = {
  CLOCK_SKEW: "Correct the machine's clock.",
  LICENSE_KEY_REPLACED:
    "Send the customer the licence's present key, and have them run `leasehold agent activate` with it.",
  MACHINE_COPIED: "Give each copy an identity of its own. If only one is left, clear the copy flag.",
  MACHINE_KEY_MISMATCH: "If the machine has lost its key, release it and have it activated again.",
  NO_SEATS: "Release another machine, or add a seat.",
  RATE_LIMITED: "Find out why the machine keeps losing its key. Releasing it lets it activate at once.",
  STALE_LICENSE: "Repeat the change that `leasehold license alerts` shows.",
};

function diagnoseSilence(machine: Machine, license: License, now: number): Diagnosis | undefined {
  const heard = `It was last heard from ${formatDuration(now - machine.last_seen_at)} ago`;
  const reconnect =
    "Run `leasehold doctor` on it. Meanwhile `leasehold machine extend` makes a lease to e-mail.";
  const byFile = machine.delivery === "file";
  if (machine.status === "RECLAIMED") {
    const remedy = "It gets a seat again when it is next heard from, if one is free.";
    return lockedOut("RECLAIMED", `${heard}, and its floating seat was freed.`, remedy);
  }
  if (now < machine.file_lease_until) return undefined;
  if (machine.outcome !== "ACTIVE") {
    const summary = `${heard}, was answered ${machine.outcome}, and has not learnt that this has changed.`;
    return lockedOut(
      "NOT_SYNCED",
      summary,
      byFile ? "Answer a new request." : "Run `leasehold agent sync` on it.",
    );
  }
  if (now >= machine.lease_until) {
    const summary = `${heard}, and its lease ended at ${iso(machine.lease_until)}.`;
    return lockedOut("LEASE_ENDED", summary, byFile ? "Answer a new request from it." : reconnect);
  }
  const missed = (now - machine.last_seen_at) / SECOND - license.heartbeat_interval_seconds;
  const left = Math.max(0, license.grace_seconds - machine.spent_seconds);
  if (license.offline_policy !== "budget" || missed <= Math.max(left, license.heartbeat_interval_seconds)) {
    return undefined;
  }
  const summary = `${heard}. If it has been running since, its offline budget is spent.`;
  return lockedOut("BUDGET_SPENT", summary, reconnect);
}

function describeActive({ copied_at }: Machine): Pick<Diagnosis, "summary" | "remedy"> {
  if (copied_at === null) return { summary: "It has a seat and a running lease.", remedy: null };
  const summary = `It has a running lease, but at ${iso(copied_at)} a second machine was seen using its identity.`;
  return { summary, remedy: REMEDIES.MACHINE_COPIED ?? null };
}
