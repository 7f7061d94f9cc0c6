/** Gives a machine a seat. The caller holds the locks of the machine and its licences, and rolls back if this throws. */
import { SECOND } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import { normalizeFingerprint } from "../../../protocol/fingerprint.ts";
import { maskLicenseKey } from "../../../protocol/license-key.ts";
import type { Context } from "../../runtime/context.ts";
import type { License } from "../licenses/license.ts";
import { iso } from "../licenses/views.ts";
import { type HistoryEntry, reachOfSeatEvents } from "../machines/history.ts";
import { storedHoldings } from "../machines/holdings.ts";
import { BLANK_MACHINE, holdsSeat, type Machine } from "../machines/machine.ts";
import { refuseIfRemoved, wasTakenForReinstalled } from "./admission.ts";
import { FORGET_AFTER, reclaimSeats } from "./reclaim.ts";
import {
  displaceSuccessor,
  likeliestEarlierInstallation,
  releaseEarlierInstallation,
  type SeatHolder,
} from "./reinstall.ts";
import { NO_REQUESTS } from "./replay.ts";
import type { SeatRequest } from "./request.ts";
import { heldUntil, isManualActivation } from "./request.ts";
import { transferSeat, transfersUsed } from "./transfers.ts";
import { beginTrial } from "./trials.ts";

declare module "../../store/store.ts" {
  interface Tables {
    /** A machine's status and spent budget under each licence that it has left for another. */
    past_seats: Pick<Machine, "license_id" | "status" | "spent_seconds"> & { machine_id: string };
  }
}

interface Assignment {
  machine: Machine;
  note: HistoryEntry;
}

export async function assignSeat(
  context: Context,
  request: SeatRequest,
  license: License,
  known: Machine | undefined,
  readmitted: boolean,
): Promise<Assignment> {
  const machine = seated(request, license, known ?? newMachine(request));
  if (known && known.license_id !== license.id) {
    const past = await swapPastSeat(context, known, license);
    if (past && !readmitted && !isManualActivation(request)) refuseIfRemoved(past.status);
    Object.assign(machine, {
      spent_seconds: past?.spent_seconds ?? 0,
      secrets_digest: null,
      secrets_due_at: null,
    });
  }
  const replaced =
    (await transferIfAsked(context, request, license)) ??
    (await takeEarlierSeat(context, request, license, known, machine));
  // The spent budget carries over. Otherwise a machine could refill it by replacing itself under a new id.
  if (replaced) machine.spent_seconds = Math.max(machine.spent_seconds, replaced.spent_seconds);
  else if (!readmitted || mayBeReclaimed(request, license))
    await requireFreeSeat(context, request, license, known);
  const candidate = {
    id: machine.id,
    fingerprint: normalizeFingerprint(request.report.fingerprint ?? "") ?? null,
  };
  machine.trial_started_at = license.trial ? await beginTrial(context, license, candidate) : null;
  return { machine, note: readmitted ? READMITTED : activation(license, replaced) };
}

async function takeEarlierSeat(
  context: Context,
  request: SeatRequest,
  license: License,
  known: Machine | undefined,
  machine: Machine,
): Promise<Machine | undefined> {
  if (known?.license_id === license.id) {
    // The two machines have turned out to share their hardware, so it proves nothing from now on.
    if (wasTakenForReinstalled(known)) machine.physical_parts = null;
    return undefined;
  }
  const earlier = await releaseEarlierInstallation(context, request, license);
  if (earlier) machine.takeovers = earlier.takeovers;
  return earlier;
}

export async function transferIfAsked(
  context: Context,
  request: SeatRequest,
  license: License,
): Promise<Machine | undefined> {
  const { replaces, machineId } = request;
  if (!replaces || replaces === machineId || request.action !== "activate") return undefined;
  return transferSeat(context, license, replaces, machineId);
}

const READMITTED: HistoryEntry = {
  event: "readmitted",
  message: "The server had lost its seat, and gave it back on the strength of its lease.",
  reach: "audit",
};

function activation(license: License, replaced: Machine | undefined): HistoryEntry {
  const instead = replaced ? `, in place of ${replaced.id}` : "";
  const message = `It took a seat of the licence ${maskLicenseKey(license.license_key)}${instead}.`;
  return { event: "activated", message, reach: reachOfSeatEvents(license) };
}

/** Whether the seat may have been reclaimed rather than lost in a restore. A licence that is fixed now may have been floating then. */
function mayBeReclaimed(request: SeatRequest, license: License): boolean {
  const lapsedFor = request.now - heldUntil(request);
  return lapsedFor >= (license.reclaim_after_seconds === null ? FORGET_AFTER : 0);
}

export async function hasFreeSeat(context: Context, license: License): Promise<boolean> {
  const { max_machines, seats_used, reclaim_after_seconds } = license;
  if (seats_used < max_machines) return true;
  return reclaim_after_seconds !== null && seats_used - (await reclaimSeats(context, license)) < max_machines;
}

async function requireFreeSeat(
  context: Context,
  request: SeatRequest,
  license: License,
  known: Machine | undefined,
): Promise<void> {
  const here = known?.license_id === license.id ? known : undefined;
  if ((here && holdsSeat(here)) || (await hasFreeSeat(context, license))) return;
  if (here && wasTakenForReinstalled(here) && (await displaceSuccessor(context, license, here))) return;
  const mayTransfer =
    isManualActivation(request) && (await transfersUsed(context, license.id)) < license.transfers_per_year;
  throw noSeats(
    license,
    mayTransfer ? await likeliestEarlierInstallation(context, request, license) : undefined,
    request.delivery,
  );
}

/** The command is part of the message, because older agents show no remedy but their own. */
export function noSeats(
  { max_machines }: License,
  earlier?: SeatHolder,
  delivery: SeatRequest["delivery"] = "network",
): LeaseholdError {
  // The refusal of a request file is read by the vendor, and not at the machine.
  const byFile = delivery === "file";
  const taken =
    max_machines === 1 ? "The licence's one seat is" : `All ${max_machines} seats of the licence are`;
  const offer = earlier
    ? ` The machine ${earlier.label ?? earlier.id}, last heard from at ${iso(earlier.last_seen_at)}, may be an earlier installation of this one.` +
      (byFile
        ? ` If it is, release it, or have the customer add \`--replace ${earlier.id}\` to a new request.`
        : ` If it is, run \`leasehold agent activate --replace ${earlier.id}\`.`)
    : "";
  return new LeaseholdError("NO_SEATS", `${taken} taken.${offer}`, {
    remedy: byFile
      ? "Release a machine or add a seat, then answer this request again."
      : "Deactivate another machine, replace a dead one with `--replace ID`, or ask the vendor for more seats.",
    details: { max_machines, replaceable: earlier?.id },
  });
}

/** Stores the machine's status under the licence that it leaves, and returns its earlier status under the next one, if any. */
async function swapPastSeat(
  { db }: Context,
  { id: machine_id, license_id, status, spent_seconds }: Machine,
  next: License,
): Promise<Pick<Machine, "status" | "spent_seconds"> | undefined> {
  await db.insertInto("past_seats").values({ machine_id, license_id, status, spent_seconds }).execute();
  return db
    .deleteFrom("past_seats")
    .where((row) => row.and({ machine_id, license_id: next.id }))
    .returning(["status", "spent_seconds"])
    .executeTakeFirst();
}

function seated({ now }: SeatRequest, license: License, machine: Machine): Machine {
  const { reclaim_after_seconds: idle } = license;
  const keepsLeases = machine.license_id === license.id && wasTakenForReinstalled(machine);
  const wasRemoved = machine.status === "RELEASED" || machine.status === "DECOMMISSIONED";
  return {
    ...machine,
    ...(wasRemoved && { tokens: "{}", copied_at: null }),
    license_id: license.id,
    status: "ACTIVE",
    outcome: "ACTIVE",
    activated_at: now,
    changed_at: now,
    replaced_by: null,
    ...(!keepsLeases && {
      lease_until: 0,
      file_lease_until: 0,
      holdings: storedHoldings(machine, { known: [], sent: [] }),
    }),
    // Granting a lease sets this too, but a machine whose trial is over gets no lease and would keep a floating seat for ever.
    seat_until: idle === null ? null : now + idle * SECOND,
  };
}

function newMachine({ machineId, machineKey, now }: SeatRequest): Machine {
  return { ...BLANK_MACHINE, ...machineKey, id: machineId, created_at: now, replay: NO_REQUESTS };
}
