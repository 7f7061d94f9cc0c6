export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const UNITS: Record<string, number> = { ms: 1, s: SECOND, m: MINUTE, h: HOUR, d: DAY };
const LONGEST = 36_600 * DAY;

/** Reads `90s`, `15m`, `7d` or `1h30m` as milliseconds, up to a century. Only zero needs no unit. */
export function parseDuration(text: string): number | undefined {
  const compact = text.replace(/\s/g, "");
  if (compact === "0") return 0;
  if (!/^(\d{1,12}(\.\d{1,6})?(ms|s|m|h|d)){1,5}$/.test(compact)) return undefined;
  let total = 0;
  for (const [, amount, unit = ""] of compact.matchAll(/([\d.]+)(ms|s|m|h|d)/g)) {
    total += Number(amount) * (UNITS[unit] ?? 0);
  }
  return total <= LONGEST ? Math.round(total) : undefined;
}

/** Formats a duration in its two largest units, such as `6d 23h` or `1m 30s`. */
export function formatDuration(milliseconds: number): string {
  const parts: string[] = [];
  let left = Math.max(0, milliseconds);
  for (const [unit, size] of Object.entries({ d: DAY, h: HOUR, m: MINUTE, s: SECOND })) {
    if (parts.length > 0 || left >= size) parts.push(`${Math.floor(left / size)}${unit}`);
    left %= size;
  }
  const shown = parts.slice(0, 2).filter((part) => !part.startsWith("0"));
  return shown.join(" ") || "0s";
}

export function toSeconds(milliseconds: number): number {
  return Math.floor(milliseconds / SECOND);
}
