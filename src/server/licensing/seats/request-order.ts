/**
 * Request files reach the vendor late, twice and out of order. One that is older than its machine's last change of seat
 * or licence must move no seat. A machine's clock may be wrong, so it is compared only with itself.
 */
import { SECOND } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import { isStop } from "../../../protocol/statements.ts";
import type { Machine } from "../machines/machine.ts";
import { nonceHash } from "./replay.ts";
import type { SeatRequest } from "./request.ts";

const MAX_REMEMBERED = 16;

/** The machine's latest request that asked for a change, or made one. Times are in milliseconds. */
interface LastChange {
  order: number;
  /** By the machine's clock. */
  made_at: number;
  /** When it was first answered, by the server's clock. */
  answered_at: number;
  /** The hashes of the nonces of such requests, the latest last. */
  seen: string[];
}

function lastChangeOf({ last_change, activated_at, returned_by }: Machine): LastChange {
  if (last_change !== null) return JSON.parse(last_change);
  // A row from an older release. Its activation is taken to have been made when it was answered.
  return {
    order: activated_at,
    made_at: activated_at,
    answered_at: activated_at,
    seen: returned_by === null ? [] : [returned_by],
  };
}

/** An agent's sequence follows the time, so it can be compared with the timestamp of an agent that sends none. */
function orderOf({ sequence, timestamp, delivery, now }: SeatRequest): number {
  if (sequence === undefined) return timestamp * SECOND;
  return delivery === "network" ? Math.max(sequence, now) : sequence;
}

function isOlder(request: SeatRequest, last: LastChange): boolean {
  const showsLaterLease = request.statements.some(
    (each) => !isStop(each) && each.signed_at >= last.answered_at,
  );
  // Such a lease proves that the request is newer, even if the machine's clock has been set back.
  if (request.sequence === undefined && showsLaterLease) return false;
  const order = orderOf(request);
  // Timestamps count whole seconds. In a tie, keeping the seat is the safe choice.
  return order < last.order || (order === last.order && request.action === "deactivate");
}

/**
 * Two installations on one computer share no sequence, so only the timestamp orders a request of one against the seat
 * of the other.
 */
export function mayPredate({ delivery, acceptOutdated, timestamp }: SeatRequest, time: number): boolean {
  return delivery === "file" && !acceptOutdated && (timestamp + 1) * SECOND <= time;
}

/** Whether the vendor, or another machine, took the seat away after the request was made. */
function predatesRemoval(request: SeatRequest, machine: Machine, last: LastChange): boolean {
  if (machine.status !== "RELEASED" && machine.status !== "DECOMMISSIONED") return false;
  if (machine.replaced_by !== null && mayPredate(request, machine.changed_at)) return true;
  // The last request was made before it was answered, which limits how far behind the machine's clock can be.
  const sinceLast = (request.timestamp + 1) * SECOND - last.made_at;
  return sinceLast > 0 && last.answered_at + sinceLast <= machine.changed_at;
}

/** Whether a request must not move the machine's seat. A request over the network is always current. */
export function isOutdated(request: SeatRequest, machine: Machine): boolean {
  if (request.delivery === "network" || request.acceptOutdated) return false;
  const last = lastChangeOf(machine);
  const hash = nonceHash(request.nonce);
  // The latest request may take back a floating seat that was reclaimed while its answer was on the way.
  if (last.seen.includes(hash)) return hash !== last.seen.at(-1) || machine.status !== "RECLAIMED";
  return isOlder(request, last) || predatesRemoval(request, machine, last);
}

export function outdatedError({ nonce }: SeatRequest, machine: Machine): LeaseholdError {
  const wasAnswered = lastChangeOf(machine).seen.includes(nonceHash(nonce));
  const why = wasAnswered
    ? "it was answered before, and the machine's seat has changed since"
    : "the machine's seat or licence has changed since it was made";
  return new LeaseholdError(
    wasAnswered ? "REPLAYED" : "STALE_REQUEST",
    `This request is out of date: ${why}.`,
    {
      remedy:
        "Ask for a new request from the machine. If this one is new, the machine's clock is behind: have that corrected, or answer it as an outdated request.",
      details: { outdated: true },
    },
  );
}

/** The value of `last_change` once this request, which is not outdated, has been answered. */
export function lastChangeWith(request: SeatRequest, machine: Machine): string {
  const hash = nonceHash(request.nonce);
  const seen = [...lastChangeOf(machine).seen.filter((each) => each !== hash), hash].slice(-MAX_REMEMBERED);
  return JSON.stringify({
    order: orderOf(request),
    made_at: request.timestamp * SECOND,
    answered_at: request.now,
    seen,
  } satisfies LastChange);
}
