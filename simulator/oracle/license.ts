/** A licence as the vendor means it, by the rules of docs/vendor.md. An end is the first millisecond after a last day. */
export const DAY = 86_400_000;

export interface License {
  /** Its first key. */
  id: string;
  key: string;
  status: "active" | "suspended" | "revoked";
  termEnd: number;
  /** Each package's own end, or null if it follows the term. One that was set beyond the term outlasts it. */
  packages: Record<string, { end: number; outlasts: boolean } | null>;
  features: { users: number };
  seats: number;
  grace: number;
  interval: number;
  budget: boolean;
  reclaimAfter?: number | undefined;
  trialDays?: number | undefined;
  fingerprint?: string | undefined;
}

export const startOfDay = (time: number): number => Math.floor(time / DAY) * DAY;

export const lastDayBefore = (end: number): string => new Date(end - 1).toISOString().slice(0, 10);

/** When each package ends, on a machine whose trial, if this is one, began at `trialStart`. */
export function packageEnds(license: License, trialStart = Infinity): Record<string, number> {
  const { termEnd, trialDays } = license;
  const trialEnd = startOfDay(trialStart) + (trialDays ?? Infinity) * DAY;
  const ends = Object.entries(license.packages).map(([name, own]) => {
    const end = own?.outlasts ? own.end : Math.min(own?.end ?? termEnd, termEnd);
    return [name, Math.min(end, trialEnd)];
  });
  return Object.fromEntries(ends);
}

export function withPackageEnd(license: License, name: string, end: number): License {
  const own = end === license.termEnd ? null : { end, outlasts: end > license.termEnd };
  return { ...license, packages: { ...license.packages, [name]: own } };
}

/** Days are added to what is left of the term, or from today if nothing is. */
export function renewedFor(license: License, days: number, now: number): License {
  return { ...license, termEnd: Math.max(license.termEnd, startOfDay(now)) + days * DAY };
}
