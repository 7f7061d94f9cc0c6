import type { Reason } from "../../protocol/verdict.ts";

const ACTIVATE = "`leasehold agent activate`";
const THEN_RESUMES = "The agent notices by itself; `leasehold agent sync` asks at once.";

const REMEDIES: Record<Reason, string | undefined> = {
  valid: undefined,
  connecting: "Wait for up to a minute.",
  not_activated: `Run ${ACTIVATE} with --license FILE or --key KEY.`,
  not_entitled: "Ask the vendor to add the package to the licence.",
  not_yet_valid: "Wait until that day, or correct this machine's clock.",
  license_expired: `Ask the vendor to renew it. ${THEN_RESUMES}`,
  offline_too_long:
    "Restore the connection and run `leasehold agent sync`. If that cannot be done now, ask the vendor for an emergency extension.",
  suspended: `Ask the vendor to resume it. ${THEN_RESUMES}`,
  revoked: `Contact the vendor. A new licence goes to ${ACTIVATE}.`,
  released: `To take a seat again, run ${ACTIVATE}.`,
  decommissioned: `To put it back into service, run ${ACTIVATE}.`,
  no_seats:
    "Run `leasehold agent deactivate` on a machine that no longer needs its seat, or ask the vendor for one.",
  unknown_license: "Check the key, and that it is for this vendor's software.",
  invalid_license: "Ask the vendor for a new licence file.",
  wrong_machine: `Run ${ACTIVATE} to give this machine a seat of its own, with --replace ID if it takes another's place.`,
  copied: `Run ${ACTIVATE} on each copy to give it a seat of its own.`,
  trial_used: "Ask the vendor for a full licence.",
  keystore_locked: "Unlock the keystore. The agent keeps trying.",
  keystore_unreachable: "Run `leasehold doctor` to see why. The agent keeps trying.",
  keystore_corrupt: `Restore the keystore, or the host id that it was made under. Otherwise ${ACTIVATE} sets it aside and starts afresh.`,
  state_damaged: "Let this machine reach the vendor's server, which gives back the same seat.",
  state_unreadable: "Check the data directory's permissions and its disk.",
  state_unwritable: "Free some space, or make the data directory writable.",
};

/** Returns what a customer can do about a refusal. */
export function remedyFor(reason: Reason): string | undefined {
  return REMEDIES[reason];
}
