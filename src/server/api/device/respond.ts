/** From a machine's request to the server's signed word, whether it came over the network or as a file. */
import { formatDuration, SECOND } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import type { Envelope } from "../../../protocol/envelope.ts";
import { MAX_SKEW_SECONDS } from "../../../protocol/signed-request.ts";
import { type LicenseAndMachine, readLicenseAndMachine, saveIfRoutine } from "../../drm/steady.ts";
import { alertVendor } from "../../licensing/licenses/alerts.ts";
import type { License } from "../../licensing/licenses/license.ts";
import { unknownLicense } from "../../licensing/licenses/queries.ts";
import { admit } from "../../licensing/seats/admission.ts";
import { checkIn, type Outcome, replayed, replayWindowWith } from "../../licensing/seats/check-in.ts";
import { commitCheckIn, commitRefusal } from "../../licensing/seats/commit.ts";
import { collectRiders } from "../../licensing/seats/extensions.ts";
import type { Context } from "../../runtime/context.ts";
import {
  type AuthenticatedRequest,
  authenticateRequest,
  type IncomingRequest,
  parseRequest,
} from "./authenticate.ts";
import { signOutcome, signRefusal } from "./reply.ts";

export type Response = { envelope: Envelope } & ({ outcome: Outcome } | { refusal: LeaseholdError });

/** A refusal is returned, signed, once the request's signature has held. Before that it is thrown. */
export async function respond(context: Context, arrival: IncomingRequest): Promise<Response> {
  const claim = parseRequest(arrival);
  const standing = await readLicenseAndMachine(context, claim);
  const { keys } = context.installation;
  const visit = await authenticateRequest(claim, standing.machine, keys.trust, context.clock.now());
  try {
    const outcome = await decide(context, visit, standing);
    const riders = await collectRiders(context, visit, outcome);
    return { outcome, envelope: signOutcome(visit, keys, outcome, riders) };
  } catch (refusal) {
    if (!(refusal instanceof LeaseholdError) || refusal.code === "SERVER_UNAVAILABLE") throw refusal;
    if (standing.license && visit.delivery === "network" && refusal.code !== "REPLAYED") {
      await context.transaction((inner) => commitRefusal(inner, visit, refusal));
    }
    return { refusal, envelope: signRefusal(visit, keys, refusal, standing.license) };
  }
}

async function decide(
  context: Context,
  visit: AuthenticatedRequest,
  { license, machine }: LicenseAndMachine,
): Promise<Outcome> {
  if (visit.delivery === "network") refuseIfSkewed(visit);
  if (!license || isBehindLease(visit, license)) {
    const lease = visit.verifiedLease();
    if (lease) await alertVendor(context, visit.licenseKey, lease);
    if (!license) throw unknownLicense();
    if (lease) throw staleLicense();
  }
  if (machine?.public_key === visit.key.public_key && visit.delivery === "network") {
    if (visit.action === "heartbeat" && admit(visit, license, machine).kind === "stay") {
      const routine = checkIn(visit, license, machine);
      if (routine.notes.length === 0 && (await saveIfRoutine(context, machine, routine.machine)))
        return routine;
    }
    if (replayWindowWith(visit, machine) === undefined) throw replayed();
  }
  return context.transaction((inner) => commitCheckIn(inner, visit));
}

function refuseIfSkewed({ signed, now }: AuthenticatedRequest): void {
  const ahead = Number(signed.timestamp) - Math.floor(now / SECOND);
  if (Math.abs(ahead) <= MAX_SKEW_SECONDS) return;
  const how = `${formatDuration(Math.abs(ahead) * SECOND)} ${ahead > 0 ? "ahead of" : "behind"}`;
  throw new LeaseholdError("CLOCK_SKEW", `The request's time is ${how} the server's.`, {
    remedy: "Correct the machine's clock.",
  });
}

/** Giving a seat back needs no licence that is up to date. */
function isBehindLease({ action, shown }: AuthenticatedRequest, license: License): boolean {
  const asksForLease = action === "activate" || action === "heartbeat";
  return (
    asksForLease && typeof shown?.updated_at === "string" && Date.parse(shown.updated_at) > license.updated_at
  );
}

function staleLicense(): LeaseholdError {
  return new LeaseholdError(
    "STALE_LICENSE",
    "The server's copy of the licence is older than the machine's lease.",
    {
      remedy: "The vendor must repeat the licence's last change. Until then the machine runs on its lease.",
    },
  );
}
