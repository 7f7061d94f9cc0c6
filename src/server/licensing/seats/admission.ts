/** Who gets in. These decisions read nothing and write nothing; a refusal is thrown. */
import { SECOND } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import type { ReplyStatus } from "../../../protocol/drm.ts";
import { isSameHardware, isSentinelFingerprint } from "../../../protocol/fingerprint.ts";
import {
  type AuthenticatedRequest,
  isManualActivation,
  notActivated,
} from "../../api/device/authenticate.ts";
import { type License, statusOf } from "../licenses/license.ts";
import type { Machine } from "../machines/machine.ts";
import { type CopyTokens, wasPassedOver, wasSuperseded } from "./copy-tokens.ts";
import { type KeyChange, keyChangeFor, keyMismatch } from "./takeover.ts";

export type Admission =
  /** The machine keeps the standing that it has, or gives its seat up. */
  | { kind: "stay" | "leave"; machine: Machine; keyChange?: KeyChange | undefined }
  | { kind: "seat" | "readmit"; keyChange?: KeyChange | undefined }
  /** It is told where things stand, and nothing about it changes. */
  | { kind: "tell"; status: ReplyStatus };

export function admit(
  visit: AuthenticatedRequest,
  license: License,
  machine: Machine | undefined,
): Admission {
  if (visit.action === "deactivate" || visit.action === "acknowledgeDecommission")
    return admitDeparture(visit, machine);
  if (license.hardware_fingerprint !== null) requireBoundMachine(visit, license.hardware_fingerprint);

  const ownKey = machine?.public_key === visit.key.public_key;
  const here = machine?.license_id === license.id;
  if (here && ownKey && machine.status === "ACTIVE") return { kind: "stay", machine };

  const status = statusOf(license, visit.now);
  if (showsNewerLease(visit, machine)) {
    if (visit.verifiedLease()) return status === "ACTIVE" ? { kind: "readmit" } : { kind: "tell", status };
    // A retired key may be in other hands, so its lease earns only what the licence key alone would: a free seat.
    if (here && ownKey && status === "ACTIVE" && visit.verifiedLease({ evenIfRetired: true }))
      return { kind: "seat" };
  }

  const keyChange = machine && !ownKey ? keyChangeFor(visit, machine) : undefined;
  const asked = isManualActivation(visit);
  if (here && (machine.status === "ACTIVE" || machine.status === "DECOMMISSION_PENDING")) {
    return { kind: "stay", machine, keyChange };
  }
  if (!asked && machine?.status === "DECOMMISSIONED" && visit.action === "heartbeat") {
    return { kind: "tell", status: "DECOMMISSIONED" };
  }
  if (here && ownKey && status === "ACTIVE" && wasGivenUpByACopy(visit, machine)) return { kind: "seat" };
  if (!asked && machine && (here || machine.status !== "RELEASED")) refuseIfRemoved(machine.status);
  if (status !== "ACTIVE") return { kind: "tell", status };
  // By file, the activation that this refusal would call for costs the customer another exchange of e-mail.
  if (!here && visit.action === "heartbeat" && visit.delivery === "network") throw notActivated();
  return { kind: "seat", keyChange };
}

function admitDeparture(visit: AuthenticatedRequest, machine: Machine | undefined): Admission {
  const { action, key, licenseId } = visit;
  if (machine && machine.public_key !== key.public_key) throw keyMismatch();
  if (machine?.license_id === licenseId && !sharesItsSeat(visit, machine)) return { kind: "leave", machine };
  return { kind: "tell", status: action === "deactivate" ? "RELEASED" : "DECOMMISSIONED" };
}

/** A copy that gave the seat back would lock the original out, so it is only told that it has left. */
function sharesItsSeat({ action, delivery, request }: AuthenticatedRequest, machine: Machine): boolean {
  if (action !== "deactivate" || delivery !== "network" || machine.status !== "ACTIVE") return false;
  const tokens: CopyTokens = JSON.parse(machine.tokens);
  const echoed = request.copy_token;
  return machine.copied_at !== null || wasPassedOver(tokens, echoed) || wasSuperseded(tokens, echoed);
}

/** A copy may leave before anything has given it away. The original's next token then tells of it. */
function wasGivenUpByACopy({ request }: AuthenticatedRequest, { status, outcome, tokens }: Machine): boolean {
  const leftByItself = status === "RELEASED" && outcome === "RELEASED";
  return leftByItself && wasPassedOver(JSON.parse(tokens), request.copy_token);
}

/** A lease newer than all that the row knows of means that the row came out of a backup. */
function showsNewerLease(visit: AuthenticatedRequest, machine: Machine | undefined): boolean {
  const known = machine ? Math.max(machine.leased_at, machine.changed_at) : 0;
  const issued = visit.shown?.issued_at;
  return typeof issued === "number" && issued * SECOND > known;
}

export function refuseIfRemoved(status: Machine["status"]): void {
  const remedy = "To take a free seat again, run `leasehold agent activate`.";
  if (status === "RELEASED") {
    throw new LeaseholdError("MACHINE_RELEASED", "This machine's seat was released.", { remedy });
  }
  if (status === "DECOMMISSIONED" || status === "DECOMMISSION_PENDING") {
    throw new LeaseholdError("MACHINE_DECOMMISSIONED", "This machine was decommissioned.", { remedy });
  }
}

/** A hardware-bound machine needs no server, but may ask for secrets and content keys by file. */
function requireBoundMachine({ delivery, request }: AuthenticatedRequest, fingerprint: string): void {
  if (delivery === "network") {
    throw new LeaseholdError(
      "LICENSE_NEEDS_FILE",
      "The licence is hardware-bound, so its key alone is not enough.",
      {
        remedy: "Activate with the licence file.",
      },
    );
  }
  // Sentinel's form cannot be compared with a request's, so the vendor's choice to answer has to do.
  if (!isSentinelFingerprint(fingerprint) && !isSameHardware(fingerprint, request.fingerprint)) {
    throw new LeaseholdError(
      "WRONG_MACHINE",
      "The licence is bound to other hardware than made this request.",
    );
  }
}
