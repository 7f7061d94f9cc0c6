/** From a machine's request to the server's signed word, whether it came over the network or as a file. */
import { formatDuration, SECOND } from "../../platform/duration.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import type { Envelope } from "../../protocol/envelope.ts";
import { MAX_SKEW_SECONDS } from "../../protocol/signed-request.ts";
import type { Context } from "../context.ts";
import { alertVendor } from "../licenses/alerts.ts";
import type { License } from "../licenses/license.ts";
import { unknownLicense } from "../licenses/queries.ts";
import { admit } from "./admission.ts";
import { checkIn, type Outcome, replayed, windowWith } from "./check-in.ts";
import { signOutcome, signRefusal } from "./reply.ts";
import { collectRiders } from "./riders.ts";
import { settle, settleRefusal } from "./settle.ts";
import { readStanding, type Standing, saveIfRoutine } from "./steady.ts";
import { type Arrival, authenticate, claimOf, type Visit } from "./visit.ts";

export type Response = { envelope: Envelope } & ({ outcome: Outcome } | { refusal: LeaseholdError });

/** A refusal is returned, signed, once the request's signature has held. Before that it is thrown. */
export async function respond(context: Context, arrival: Arrival): Promise<Response> {
  const claim = claimOf(arrival);
  const standing = await readStanding(context, claim);
  const { keys } = context.installation;
  const visit = await authenticate(claim, standing.machine, keys.trust, context.clock.now());
  try {
    const outcome = await decide(context, visit, standing);
    const riders = await collectRiders(context, visit, outcome);
    return { outcome, envelope: signOutcome(visit, keys, outcome, riders) };
  } catch (refusal) {
    if (!(refusal instanceof LeaseholdError) || refusal.code === "SERVER_UNAVAILABLE") throw refusal;
    if (standing.license && visit.delivery === "network" && refusal.code !== "REPLAYED") {
      await context.transaction((inner) => settleRefusal(inner, visit, refusal));
    }
    return { refusal, envelope: signRefusal(visit, keys, refusal, standing.license) };
  }
}

async function decide(context: Context, visit: Visit, { license, machine }: Standing): Promise<Outcome> {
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
    if (windowWith(visit, machine) === undefined) throw replayed();
  }
  return context.transaction((inner) => settle(inner, visit));
}

function refuseIfSkewed({ signed, now }: Visit): void {
  const ahead = Number(signed.timestamp) - Math.floor(now / SECOND);
  if (Math.abs(ahead) <= MAX_SKEW_SECONDS) return;
  const how = `${formatDuration(Math.abs(ahead) * SECOND)} ${ahead > 0 ? "ahead of" : "behind"}`;
  throw new LeaseholdError("CLOCK_SKEW", `The request's time is ${how} the server's.`, {
    remedy: "Correct the machine's clock.",
  });
}

/** Giving a seat back needs no licence that is up to date. */
function isBehindLease({ action, shown }: Visit, license: License): boolean {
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
