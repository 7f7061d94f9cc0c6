/** Carries out whatever a visit changes beyond the routine, in one transaction. */
import { LeaseholdError } from "../../../platform/errors.ts";
import { type AuthenticatedRequest, heldUntil } from "../../api/device/authenticate.ts";
import { singleLine } from "../../api/device/parse.ts";
import type { Context } from "../../runtime/context.ts";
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

async function lock(
  context: Context,
  visit: AuthenticatedRequest,
): Promise<{ license: License; known: Machine | undefined }> {
  const { machine, licenses } = await lockMachine(context, visit.signed.machineId, [visit.licenseId]);
  const license = licenses.find(({ id }) => id === visit.licenseId);
  if (!license) throw unknownLicense();
  return { license, known: machine };
}

/** Decides afresh under the locks: what was read before them may be out of date. */
export async function commitCheckIn(context: Context, visit: AuthenticatedRequest): Promise<Outcome> {
  const { license, known } = await lock(context, visit);
  const admission = admit(visit, license, known);
  if (admission.kind === "tell") {
    const obstacle = inactiveError(license, visit.now);
    if (obstacle?.code === `LICENSE_${admission.status}`) await recordRefusal(context, visit, obstacle);
    return { status: admission.status, license };
  }
  const admitted = await applyAdmission(context, visit, license, known, admission);
  const { notes, ...outcome } = checkIn(visit, license, withKey(visit, admitted.machine, admission));
  await saveMachine(context, known, outcome.machine);
  await deleteRefusal(context, license.id, outcome.machine.id);
  for (const note of [admission.keyChange?.note, admitted.note, ...notes]) {
    if (note) await recordHistory(context, outcome.machine, license, note);
  }
  return outcome;
}

type Change = Exclude<Admission, { kind: "tell" }>;

async function applyAdmission(
  context: Context,
  visit: AuthenticatedRequest,
  license: License,
  known: Machine | undefined,
  admission: Change,
): Promise<{ machine: Machine; note?: HistoryEntry }> {
  switch (admission.kind) {
    case "stay":
      // The new machine took a spare seat first. The dead one's is still worth freeing.
      if (admission.machine.status === "ACTIVE") await transferIfAsked(context, visit, license);
      return { machine: admission.machine };
    case "leave":
      return leave(visit, admission.machine);
    default:
      return assignSeat(context, visit, license, known, admission.kind === "readmit");
  }
}

function leave(
  { action, delivery, signed, now }: AuthenticatedRequest,
  before: Machine,
): { machine: Machine; note?: HistoryEntry } {
  const status = action === "deactivate" ? "RELEASED" : "DECOMMISSIONED";
  if (before.status === status || before.status === "DECOMMISSIONED") return { machine: before };
  const returned_by = delivery === "file" ? nonceHash(signed.nonce) : before.returned_by;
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

function withKey({ key, now }: AuthenticatedRequest, machine: Machine, { keyChange }: Change): Machine {
  if (machine.public_key === key.public_key) return machine;
  const ofTheOldKey = { tokens: "{}", encryption_key_pem: null, secrets_digest: null, secrets_due_at: null };
  return { ...machine, ...ofTheOldKey, ...key, ...keyChange?.columns, changed_at: now };
}

function recordRefusal(
  context: Context,
  { licenseId, request, now }: AuthenticatedRequest,
  error: LeaseholdError,
): Promise<void> {
  const { machine_id, label } = request;
  const { code, message } = error;
  const refusal = { machine_id, label: label ? singleLine(label) : null, at: now, code, message };
  return saveRefusal(context, { license_id: licenseId, ...refusal });
}

/** Leaves a trace of a refusal for the support desk, and keeps the request from being tried again later. */
export async function commitRefusal(
  context: Context,
  visit: AuthenticatedRequest,
  error: LeaseholdError,
): Promise<void> {
  const { license, known } = await lock(context, visit);
  if (known?.public_key === visit.key.public_key && error.code !== "CLOCK_SKEW") {
    const replay = replayWindowWith(visit, known);
    if (replay === undefined) return;
    // The original goes on being answered while its copy is refused, and the flag tells of that already.
    const outcome =
      known.license_id === license.id && error.code !== "MACHINE_COPIED" ? error.code : known.outcome;
    // This refusal is given only for a verified lease, which the machine goes on running under.
    const lease_until = error.code === "STALE_LICENSE" ? heldUntil(visit) : known.lease_until;
    await saveMachine(context, known, { ...known, replay, outcome, lease_until });
    if (outcome !== known.outcome) {
      await recordHistory(context, known, license, {
        event: "refused",
        message: `It was refused: ${error.message}`,
      });
    }
  }
  await recordRefusal(context, visit, error);
}
