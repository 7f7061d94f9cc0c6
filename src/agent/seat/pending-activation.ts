/** What becomes of an activation that has not succeeded yet. Pure. */
import type { LeaseholdError } from "../../platform/errors.ts";
import { sha256 } from "../../platform/hash.ts";
import { unverifiedPayload } from "../../protocol/envelope.ts";
import type { Reason } from "../../protocol/verdict.ts";
import {
  type Credential,
  isDecommissioned,
  type PendingActivation,
  recoveryOf,
  type State,
} from "../state/state.ts";
import { isHardwareBound, licenseIn } from "./credential.ts";
import { endReasonOf } from "./reply.ts";

export interface ActivationFailure {
  error: LeaseholdError;
  /** False where the server may have given the seat, and its reply was lost. */
  definite: boolean;
}

/** Whether the server may have acted on it without the machine knowing. */
export function isInDoubt(activation: PendingActivation | undefined): activation is PendingActivation {
  return activation !== undefined && activation.refused === undefined && !isHardwareBound(activation);
}

function reasonOf({ code }: LeaseholdError): Reason {
  return code === "UNKNOWN_LICENSE" ? "unknown_license" : (endReasonOf(code) ?? "not_activated");
}

/** `before` is the state in which `order` was tried. A person's order ends with a definite no, and any other stays. */
export function afterFailure(
  before: State,
  activation: PendingActivation,
  { error, definite }: ActivationFailure,
): Partial<State> {
  const refused = definite ? reasonOf(error) : undefined;
  if (activation.recovering && refused === "decommissioned") {
    // With its seat on record again, the machine can acknowledge.
    const held = { activated: true, license_key: activation.key, license_file: activation.file };
    return { ...held, order: undefined, ended: { reason: refused, at: 0 } };
  }
  if (!definite || activation.unattended)
    return { order: { ...activation, refused, failure: error.toJSON() } };
  return { order: before.order?.unattended ? before.order : recoveryOf(before.lost) };
}

/**
 * What the licence that the agent is started with does to its state. A service names the same one at every
 * start, and that must not undo an activation that a person has made since.
 */
export function startingWith(state: State, credential: Credential): Partial<State> {
  const started_with = sha256(credential.key + (credential.file?.payload ?? "")).slice(0, 32);
  const unchanged = state.started_with === started_with && (state.activated || state.order !== undefined);
  if (unchanged || isDecommissioned(state)) return {};
  if (state.order?.key === credential.key) {
    const file = newerFile(credential, state.order);
    return { started_with, order: { ...state.order, file, unattended: true } };
  }
  const activation = { ...credential, unattended: true };
  if (!state.activated || state.license_key !== credential.key) return { started_with, order: activation };
  const file = newerFile(credential, { file: state.license_file });
  // A hardware-bound file replaces the one that works only if it proves to fit.
  const isUntried = file !== state.license_file && isHardwareBound({ file });
  return isUntried || state.order
    ? { started_with, order: { ...activation, file } }
    : { started_with, license_file: file };
}

type WithFile = Pick<Credential, "file">;

/** Of two files for one licence. The offered one wins a tie. */
function newerFile(offered: WithFile, held: WithFile): Credential["file"] {
  const age = (each: WithFile): string => {
    const license = licenseIn(each);
    return String(
      (license?.lease && unverifiedPayload(license.lease)?.updated_at) ?? license?.expiry_date ?? "",
    );
  };
  return age(offered) >= age(held) && offered.file?.payload !== held.file?.payload ? offered.file : held.file;
}
