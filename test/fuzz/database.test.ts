import { writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, it } from "vitest";
import { blankPreferences, parsePreferences } from "../../src/database/records/preferences.ts";
import { defer } from "../../src/database/rekey/schedule.ts";
import { rekeyStatus } from "../../src/database/rekey/status.ts";
import { sampleOf } from "../../src/database/sqlite/sample.ts";
import { splitAtSemicolons } from "../../src/database/sqlite/sql-text.ts";
import {
  accountNamedIn,
  isAccountId,
  isSnapshot,
  newId,
  parsePullReply,
  parsePushReply,
} from "../../src/protocol/snapshots.ts";
import { temporaryDirectory } from "../support/temporary.ts";

/** Generates copies of `valid` in which one field is replaced by any JSON. */
const withOneFieldReplaced = (valid: object) =>
  fc
    .tuple(fc.constantFrom(...Object.keys(valid)), fc.jsonValue())
    .map(([name, value]) => ({ ...valid, [name]: value }));

it("takes only well-formed snapshots from any reply", () => {
  const epoch = newId();
  const snapshot = withOneFieldReplaced({ key: "k", value: "1", revision: { [epoch]: 1 }, edit: null });
  const page = snapshot.chain((one) =>
    withOneFieldReplaced({ epoch, horizon: 0, next: 1, more: false, snapshots: [one], extra: 0 }),
  );
  fc.assert(
    fc.property(page, snapshot, (reply, current) => {
      expect(parsePullReply(JSON.stringify(reply))?.snapshots.every(isSnapshot) ?? true).toBe(true);
      const pushed = parsePushReply(JSON.stringify({ epoch, outcomes: [{ outcome: "stale", current }] }));
      expect(pushed !== undefined).toBe(isSnapshot(current));
    }),
  );
});

it("finds a usable account, or none, in any token", () => {
  fc.assert(
    fc.property(fc.jsonValue(), (sub) => {
      const token = `a.${Buffer.from(JSON.stringify({ sub })).toString("base64url")}.b`;
      expect(accountNamedIn(token)).toBe(isAccountId(sub) ? sub : undefined);
    }),
  );
});

it("computes a status from any preferences that it accepts", () => {
  const schedule = { every: 1000, lastRotatedAt: 0 };
  const preferences = withOneFieldReplaced(defer(schedule, "db_busy", 1, 0.5)).chain((deferral) =>
    withOneFieldReplaced({ ...blankPreferences(), deferral, extra: 0 }),
  );
  fc.assert(
    fc.property(preferences, (object) => {
      const { deferral } = parsePreferences(JSON.stringify(object)) ?? {};
      expect(rekeyStatus({ ...schedule, deferral }, 5000).message).not.toContain("undefined");
    }),
  );
});

it("splits no SQL inside a literal or a comment", () => {
  const text = fc.string({ unit: fc.constantFrom(";", "'", '"', "-", "/", "*", "[", "😀", " ") });
  const statement = text.map((inner) => `SELECT '${inner.replaceAll("'", "''")}' -- ${inner}\n;`);
  fc.assert(
    fc.property(fc.array(statement), (all) => void expect(splitAtSemicolons(all.join(""))).toEqual(all)),
  );
});

it("samples only whole pages from any file, journal and WAL", () => {
  const path = join(temporaryDirectory(), "any.db");
  const content = fc
    .tuple(fc.uint8Array({ minLength: 1, maxLength: 64, size: "max" }), fc.nat(9000))
    .map(([pattern, length]) => Buffer.alloc(length, pattern));
  fc.assert(
    fc.property(content, content, content, (...contents) => {
      for (const [index, suffix] of ["", "-wal", "-journal"].entries())
        writeFileSync(path + suffix, contents[index]);
      expect(sampleOf(path)?.pages.filter(({ bytes }) => bytes.length !== 4096) ?? []).toEqual([]);
    }),
  );
});
