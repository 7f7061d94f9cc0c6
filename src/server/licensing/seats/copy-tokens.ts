/**
 * Every reply carries a new token, which the next request echoes. An old token proves nothing: a reply
 * was lost, or a backup restored. What one machine never does is come back with a token that was passed
 * over, after the identity has gone on without it.
 */
import { randomUUID } from "node:crypto";

const RECENT = 8;
const MAX_BARRED = 32;

export interface CopyTokens {
  /** The newest token, which no request has echoed yet. */
  latest?: string;
  passedOver?: string[];
  /** Held by machines that were found to be copies. */
  barred?: string[];
}

interface TokenCheck {
  /** `rival`: a second machine has just come to light. `barred`: this is that machine. */
  finding: "none" | "rival" | "barred";
  tokens: CopyTokens & { latest: string };
}

function serialOf(token: string | undefined): number {
  return Number(/^(\d{1,15})\./.exec(token ?? "")?.[1] ?? 0);
}

/**
 * Keeps the newest tokens, and ever fewer of the older ones. Among a thousand clones that take turns some
 * token then lasts until its holder is back, while those of lost replies fade away.
 */
function thinned(tokens: string[], serial: number): string[] {
  return tokens.filter((token, index) => {
    const own = serialOf(token);
    return index >= tokens.length - RECENT || serial - own <= RECENT * (own & -own);
  });
}

export function rollToken({ latest, passedOver = [], barred = [] }: CopyTokens, echoed = ""): TokenCheck {
  const serial = Math.max(serialOf(latest), serialOf(echoed)) + 1;
  const next = { latest: `${serial}.${randomUUID().slice(-12)}`, passedOver, barred };
  // A token from the future means that it is the server that was restored.
  if (latest === undefined || echoed === latest || serialOf(echoed) > serialOf(latest)) {
    return { finding: "none", tokens: next };
  }
  const place = passedOver.indexOf(echoed);
  if (place >= 0) {
    // This machine was there first, so those that have cut in since are the copies.
    const copies = [...barred, ...passedOver.slice(place + 1), latest].slice(-MAX_BARRED);
    return { finding: "rival", tokens: { ...next, passedOver: passedOver.slice(0, place), barred: copies } };
  }
  return {
    finding: barred.includes(echoed) ? "barred" : "none",
    tokens: {
      ...next,
      passedOver: thinned([...passedOver, latest], serial),
      barred: barred.filter((token) => token !== echoed),
    },
  };
}

/** Whether the token was handed out, and the identity then went on without its holder. */
export function wasPassedOver({ passedOver = [], barred = [] }: CopyTokens, echoed = ""): boolean {
  return passedOver.includes(echoed) || barred.includes(echoed);
}

/** Whether a later token than this one was echoed, which lost replies alone cannot explain. */
export function wasSuperseded({ latest, passedOver = [] }: CopyTokens, echoed: string | undefined): boolean {
  const [own, newest] = [serialOf(echoed), serialOf(latest)];
  const neverEchoed = passedOver.filter((token) => serialOf(token) > own).length;
  return own > 0 && newest - own - 1 > neverEchoed;
}
