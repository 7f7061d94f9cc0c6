/** Stores the result of any request that is more than a routine heartbeat. The caller's transaction holds all of it. */

import { LeaseholdError } from "../../../platform/errors.ts";
import type { Context } from "../../runtime/context.ts";
import { keyReplacedAt } from "../licenses/keys.ts";
import { inactiveError, type License } from "../licenses/license.ts";
import { unknownLicense } from "../licenses/queries.ts";
import { type HistoryEntry, recordHistory } from "../machines/history.ts";
import { type Machine, withStatus } from "../machines/machine.ts";
import { lockMachine, saveMachine } from "../machines/queries.ts";
import { deleteRefusal, saveRefusal } from "../machines/refusals.ts";
import { type Admission, admit } from "./admission.ts";
import { assignSeat, transferIfAsked } from "./assign.ts";
import { checkIn, type Outcome, replayWindowWith } from "./check-in.ts";
import { nonceHash } from "./replay.ts";
import type { SeatRequest } from "./request.ts";
import { heldUntil } from "./request.ts";

async function lock(
  context: Context,
  request: SeatRequest,
): Promise<{ license: License; known: Machine | undefined }> {
  const { machine, licenses } = await lockMachine(context, request.machineId, [request.licenseId]);
  const license = licenses.find(({ id }) => id === request.licenseId);
  if (!license) throw unknownLicense();
  return { license, known: machine };
}

/** Takes the locks and decides again, because the rows may have changed since they were first read. */
export async function commitCheckIn(context: Context, request: SeatRequest): Promise<Outcome> {
  const { license, known } = await lock(context, request);
  const admission = admit(request, license, known, await keyReplacedAt(context, license, request.licenseKey));
  if (admission.kind === "report") {
    const obstacle = inactiveError(license, request.now);
    if (obstacle?.code === `LICENSE_${admission.status}`) await recordRefusal(context, request, obstacle);
    return { status: admission.status, license };
  }
  const admitted = await applyAdmission(context, request, license, known, admission);
  const { notes, ...outcome } = checkIn(request, license, withKey(request, admitted.machine, admission));
  await saveMachine(context, known, outcome.machine);
  await deleteRefusal(context, license.id, outcome.machine.id);
  for (const note of [admission.keyChange?.note, admitted.note, ...notes]) {
    if (note) await recordHistory(context, outcome.machine, license, note);
  }
  return outcome;
}

type Change = Exclude<Admission, { kind: "report" }>;

async function applyAdmission(
  context: Context,
  request: SeatRequest,
  license: License,
  known: Machine | undefined,
  admission: Change,
): Promise<{ machine: Machine; note?: HistoryEntry }> {
  switch (admission.kind) {
    case "stay":
      // The machine already has a spare seat, but the seat of the machine that it replaces should still be freed.
      if (admission.machine.status === "ACTIVE") await transferIfAsked(context, request, license);
      return { machine: admission.machine };
    case "leave":
      return leave(request, admission.machine);
    default:
      return assignSeat(context, request, license, known, admission.kind === "readmit");
  }
}

function leave(
  { action, delivery, nonce, now }: SeatRequest,
  before: Machine,
): { machine: Machine; note?: HistoryEntry } {
  const status = action === "deactivate" ? "RELEASED" : "DECOMMISSIONED";
  if (before.status === status || before.status === "DECOMMISSIONED") return { machine: before };
  const returned_by = delivery === "file" ? nonceHash(nonce) : before.returned_by;
  if (delivery === "file" && returned_by === before.returned_by) {
    throw new LeaseholdError(
      "REPLAYED",
      "This request was answered before, and the machine has a seat again.",
      {
        remedy: "Ask for a new request from the machine.",
      },
    );
  }
  const message = status === "RELEASED" ? "It gave its seat back." : "It acknowledged its decommissioning.";
  return {
    machine: { ...withStatus(before, status, now), outcome: status, returned_by },
    note: { event: status.toLowerCase(), message, reach: "webhooks" },
  };
}

function withKey({ machineKey, now }: SeatRequest, machine: Machine, { keyChange }: Change): Machine {
  if (machine.public_key === machineKey.public_key) return machine;
  const ofTheOldKey = { tokens: "{}", encryption_key_pem: null, secrets_digest: null, secrets_due_at: null };
  return { ...machine, ...ofTheOldKey, ...machineKey, ...keyChange?.columns, changed_at: now };
}

function recordRefusal(
  context: Context,
  { licenseId, machineId, report, now }: SeatRequest,
  error: LeaseholdError,
): Promise<void> {
  const { code, message } = error;
  const refusal = { machine_id: machineId, label: report.label ?? null, at: now, code, message };
  return saveRefusal(context, { license_id: licenseId, ...refusal });
}

/** Records a refusal for the support desk, and adds the request to the replay window. */
export async function commitRefusal(
  context: Context,
  request: SeatRequest,
  error: LeaseholdError,
): Promise<void> {
  const { license, known } = await lock(context, request);
  if (known?.public_key === request.machineKey.public_key && error.code !== "CLOCK_SKEW") {
    const replay = replayWindowWith(request, known);
    if (replay === undefined) return;
    // A refused copy must not overwrite the original's outcome. The copy flag already reports it.
    const outcome =
      known.license_id === license.id && error.code !== "MACHINE_COPIED" ? error.code : known.outcome;
    // This refusal is given only for a verified lease, and the machine keeps running under that lease.
    const lease_until = error.code === "STALE_LICENSE" ? heldUntil(request) : known.lease_until;
    await saveMachine(context, known, { ...known, replay, outcome, lease_until });
    if (outcome !== known.outcome) {
      await recordHistory(context, known, license, {
        event: "refused",
        message: `It was refused: ${error.message}`,
      });
    }
  }
  await recordRefusal(context, request, error);
}
