import { expect, test } from "vitest";
import { fingerprintOf, fitsMachine, normalizeFingerprint } from "../../src/protocol/fingerprint.ts";

const machine = { machine: "host-1", board: "board-1", disk: "disk-1" };

test("a fingerprint still matches after one component is replaced, but not after two", () => {
  const recorded = fingerprintOf(machine);
  expect(fitsMachine(recorded, { ...machine, disk: "disk-2" })).toBe(true);
  expect(fitsMachine(recorded, { ...machine, disk: "disk-2", board: "board-2" })).toBe(false);
});

test.each([
  "",
  "00000000-0000-0000-0000-000000000000",
  "FFFFFFFF-FFFF-FFFF-FFFF-FFFFFFFFFFFF",
  "03000200-0400-0500-0006-000700080009",
  "To Be Filled By O.E.M.",
])("the placeholder %j is ignored, so two machines that report it do not match", (junk) => {
  const recorded = fingerprintOf({ machine: "host-1", board: junk, disk: junk });
  expect(recorded).toMatch(/^hw1:machine=\w+$/);
  expect(fitsMachine(recorded, { machine: "host-2", board: junk, disk: junk })).toBe(false);
  expect(fingerprintOf({ machine: junk, board: junk, disk: junk })).toBeUndefined();
});

test("a fingerprint survives being pasted from an e-mail", () => {
  const fingerprint = fingerprintOf(machine);
  expect(normalizeFingerprint(` "${fingerprint.toUpperCase().replace(",", ",\r\n ")}"`)).toBe(fingerprint);
  expect(normalizeFingerprint(fingerprint.slice(0, -1))).toBeUndefined();
});
