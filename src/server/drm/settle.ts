/** Carries out whatever a visit changes beyond the routine, in one transaction. */
import { LeaseholdError } from "../../platform/errors.ts";
import type { Context } from "../context.ts";
import { type License, obstacleOf } from "../licenses/license.ts";
import { unknownLicense } from "../licenses/queries.ts";
import { type Note, record } from "../machines/history.ts";
import { type Machine, withStatus } from "../machines/machine.ts";
import { lockMachine, saveMachine } from "../machines/queries.ts";
import { forgetRefusal, noteRefusal } from "../machines/refusals.ts";
import { type Admission, admit } from "./admission.ts";
import { checkIn, type Outcome, windowWith } from "./check-in.ts";
import { nonceMark } from "./replay.ts";
import { oneLine } from "./request.ts";
import { seat, transferIfAsked } from "./seating.ts";
import { heldUntil, type Visit } from "./visit.ts";

async function lock(
  context: Context,
  visit: Visit,
): Promise<{ license: License; known: Machine | undefined }> {
  const { machine, licenses } = await lockMachine(context, visit.signed.machineId, [visit.licenseId]);
  const license = licenses.find(({ id }) => id === visit.licenseId);
  if (!license) throw unknownLicense();
  return { license, known: machine };
}

/** Decides afresh under the locks: what was read before them may be out of date. */
export async function settle(context: Context, visit: Visit): Promise<Outcome> {
  const { license, known } = await lock(context, visit);
  const admission = admit(visit, license, known);
  if (admission.kind === "tell") {
    const obstacle = obstacleOf(license, visit.now);
    if (obstacle?.code === `LICENSE_${admission.status}`) await noteTurnedAway(context, visit, obstacle);
    return { status: admission.status, license };
  }
  const admitted = await carryOut(context, visit, license, known, admission);
  const { notes, ...outcome } = checkIn(visit, license, withKey(visit, admitted.machine, admission));
  await saveMachine(context, known, outcome.machine);
  await forgetRefusal(context, license.id, outcome.machine.id);
  for (const note of [admission.keyChange?.note, admitted.note, ...notes]) {
    if (note) await record(context, outcome.machine, license, note);
  }
  return outcome;
}

type Change = Exclude<Admission, { kind: "tell" }>;

async function carryOut(
  context: Context,
  visit: Visit,
  license: License,
  known: Machine | undefined,
  admission: Change,
): Promise<{ machine: Machine; note?: Note }> {
  switch (admission.kind) {
    case "stay":
      // The new machine took a spare seat first. The dead one's is still worth freeing.
      if (admission.machine.status === "ACTIVE") await transferIfAsked(context, visit, license);
      return { machine: admission.machine };
    case "leave":
      return leave(visit, admission.machine);
    default:
      return seat(context, visit, license, known, admission.kind === "readmit");
  }
}

function leave({ action, delivery, signed, now }: Visit, before: Machine): { machine: Machine; note?: Note } {
  const status = action === "deactivate" ? "RELEASED" : "DECOMMISSIONED";
  if (before.status === status || before.status === "DECOMMISSIONED") return { machine: before };
  const returned_by = delivery === "file" ? nonceMark(signed.nonce) : before.returned_by;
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

function withKey({ key, now }: Visit, machine: Machine, { keyChange }: Change): Machine {
  if (machine.public_key === key.public_key) return machine;
  const ofTheOldKey = { tokens: "{}", encryption_key_pem: null, secrets_digest: null, secrets_due_at: null };
  return { ...machine, ...ofTheOldKey, ...key, ...keyChange?.columns, changed_at: now };
}

function noteTurnedAway(
  context: Context,
  { licenseId, request, now }: Visit,
  error: LeaseholdError,
): Promise<void> {
  const { machine_id, label } = request;
  const { code, message } = error;
  const refusal = { machine_id, label: label ? oneLine(label) : null, at: now, code, message };
  return noteRefusal(context, { license_id: licenseId, ...refusal });
}

/** Leaves a trace of a refusal for the support desk, and keeps the request from being tried again later. */
export async function settleRefusal(context: Context, visit: Visit, error: LeaseholdError): Promise<void> {
  const { license, known } = await lock(context, visit);
  if (known?.public_key === visit.key.public_key && error.code !== "CLOCK_SKEW") {
    const replay = windowWith(visit, known);
    if (replay === undefined) return;
    // The original goes on being answered while its copy is refused, and the flag tells of that already.
    const outcome =
      known.license_id === license.id && error.code !== "MACHINE_COPIED" ? error.code : known.outcome;
    // This refusal is given only for a verified lease, which the machine goes on running under.
    const lease_until = error.code === "STALE_LICENSE" ? heldUntil(visit) : known.lease_until;
    await saveMachine(context, known, { ...known, replay, outcome, lease_until });
    if (outcome !== known.outcome) {
      await record(context, known, license, {
        event: "refused",
        message: `It was refused: ${error.message}`,
      });
    }
  }
  await noteTurnedAway(context, visit, error);
}
