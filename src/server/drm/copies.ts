/**
 * Every reply carries a new token, which the next request echoes. An old token proves nothing: a reply
 * was lost, or a backup restored. What one machine never does is come back with a token that was passed
 * over, after the identity has gone on without it.
 */
import { randomUUID } from "node:crypto";

const MOST_PASSED_OVER = 8;

export interface Tokens {
  /** The newest token, which no request has echoed yet. */
  latest?: string;
  passedOver?: string[];
  /** Held by machines that were found to be copies. */
  barred?: string[];
}

export interface Sighting {
  /** `rival`: a second machine has just come to light. `barred`: this is that machine. */
  finding: "none" | "rival" | "barred";
  tokens: Tokens & { latest: string };
}

function serialOf(token: string | undefined): number {
  return Number(/^(\d{1,15})\./.exec(token ?? "")?.[1] ?? 0);
}

function including(list: string[], token: string | undefined): string[] {
  return token === undefined ? list : [...list, token].slice(-MOST_PASSED_OVER);
}

export function rollToken({ latest, passedOver = [], barred = [] }: Tokens, echoed = ""): Sighting {
  const serial = Math.max(serialOf(latest), serialOf(echoed)) + 1;
  const next = { latest: `${serial}.${randomUUID().slice(-12)}`, passedOver, barred };
  // A token from the future means that it is the server that was restored.
  if (echoed === latest || serialOf(echoed) > serialOf(latest)) return { finding: "none", tokens: next };

  const without = (list: string[]): string[] => list.filter((token) => token !== echoed);
  if (passedOver.includes(echoed)) {
    // The machine that was interrupted was there first, so the one that cut in is the copy.
    const tokens = { ...next, passedOver: without(passedOver), barred: including(barred, latest) };
    return { finding: "rival", tokens };
  }
  return {
    finding: barred.includes(echoed) ? "barred" : "none",
    tokens: { ...next, passedOver: including(passedOver, latest), barred: without(barred) },
  };
}
