import fc from "fast-check";
import { expect, test } from "vitest";
import { formatLength, parseLength } from "../../src/console/durations.ts";

const DAY = 86_400;

test.each([
  ["1y", 365 * DAY],
  [" 90\u00a0Days ", 90 * DAY],
  ["3 months", 92 * DAY],
  ["1h 30m", 5400],
  ["1.5 hours", 5400],
])("%j is read as %i seconds", (text, seconds) => {
  expect(parseLength(text)).toBe(seconds);
});

test.each([
  ["3m", /could be either/],
  ["3M", /could be either/],
  ["90", /Write a length of time/],
  ["1,5 days", /Write a length of time/],
  ["-1d", /Write a length of time/],
  ["2 fortnights", /Write a length of time/],
  ["101 years", /at most 100 years/],
])("%j is refused", (text, message) => {
  expect(() => parseLength(text)).toThrow(message);
});

test("a length that a form shows is read back unchanged", () => {
  const units = fc.constantFrom(1, 60, 3600, DAY);
  fc.assert(
    fc.property(fc.nat(36_600), units, (n, unit) => parseLength(formatLength(n * unit)) === n * unit),
  );
});
