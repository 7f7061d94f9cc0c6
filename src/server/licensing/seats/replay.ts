/** Remembers one machine's recent requests in a few bytes of its row. */

import { sha256 } from "../../../platform/hash.ts";
import { MAX_SKEW_SECONDS } from "../../../protocol/signed-request.ts";
import type { SeatRequest } from "./request.ts";

const MAX_REMEMBERED = 64;

type Seen = [timestamp: number, hash: string];

interface Window {
  /** Requests up to this time have been forgotten, so none of them is accepted. */
  floor: number;
  /** Oldest first. */
  seen: Seen[];
}

type Stamped = Pick<SeatRequest, "timestamp" | "nonce">;

export const NO_REQUESTS = JSON.stringify({ floor: 0, seen: [] } satisfies Window);

export function nonceHash(nonce: string): string {
  return sha256(nonce).slice(0, 12);
}

/**
 * Returns the stored window with this request added, or undefined if the request is a replay. `provenFresh` says
 * that the request echoes the latest copy token. It is then accepted even if the machine's clock went back behind the floor.
 */
export function rememberRequest(
  stored: string,
  request: Stamped,
  nowSeconds: number,
  provenFresh: boolean,
): string | undefined {
  const { floor, seen }: Window = JSON.parse(stored);
  const [timestamp, hash] = [request.timestamp, nonceHash(request.nonce)];
  if (seen.some(([, earlier]) => earlier === hash)) return undefined;
  // A floor in the future was stored while the server's clock was wrong. It is ignored, since no request could pass it.
  const reachable = floor <= nowSeconds + MAX_SKEW_SECONDS ? floor : 0;
  if (timestamp <= reachable && !provenFresh) return undefined;

  const all = [...seen, [timestamp, hash] as Seen].sort(([a], [b]) => a - b);
  const kept = all.filter(([time]) => time >= nowSeconds - MAX_SKEW_SECONDS).slice(-MAX_REMEMBERED);
  const forgotten = all[all.length - kept.length - 1]?.[0] ?? 0;
  return JSON.stringify({ floor: Math.max(reachable, forgotten), seen: kept } satisfies Window);
}

/** Whether a request that was stamped later has arrived already. */
export function isOvertaken(stored: string, { timestamp }: Stamped): boolean {
  const { seen }: Window = JSON.parse(stored);
  return seen.some(([time]) => time > timestamp);
}
