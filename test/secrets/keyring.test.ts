import fc from "fast-check";
import { expect, test } from "vitest";
import { formatKeyring, hasItsKeys, parseKeyring } from "../../src/agent/secrets/format.ts";
import {
  highestIn,
  isForgotten,
  type Keyring,
  type KeyringEvent,
  step,
} from "../../src/agent/secrets/keyring.ts";
import { MAX_SECRET_RECORDS } from "../../src/protocol/secrets.ts";

const key = Buffer.alloc(32).toString("base64");

function receive(version: number, from = 0, grace = 700): KeyringEvent {
  const dates = { valid_from: from, valid_until: from + 100, grace_until: from + 100 + grace };
  return { type: "receive", key, terms: { version, ...dates, rotation_source: "AUTOMATIC" } };
}

const after = (events: KeyringEvent[], now = 0, start: Keyring = []) =>
  events.reduce((keyring, event) => step(keyring, event, now, 3).keyring, start);
const at = (now: number, keyring: Keyring) => after([{ type: "time" }], now, keyring);
const states = (keyring: Keyring) => keyring.map(({ state }) => state).join(" ");

test("a newer secret puts the active one in grace, and at most max_grace stay there", () => {
  const keyring = after([1, 2, 3, 4, 5].map((version) => receive(version)));
  expect(states(keyring)).toBe("invalidated grace grace grace active");
  expect(keyring[0].invalidation_reason).toBe("max_grace_exceeded");
});

test("with no successor a secret goes into grace at valid_until, and ends at grace_until", () => {
  const keyring = after([receive(1)]);
  expect([99, 100, 799, 800].map((now) => states(at(now, keyring)))).toEqual([
    "active",
    "grace",
    "grace",
    "invalidated",
  ]);
  expect(at(99, keyring)).toBe(keyring);
});

test("with a grace period of 0 nothing is live after valid_until", () => {
  const { transitions } = step(after([receive(1, 0, 0)]), { type: "time" }, 100, 3);
  expect(transitions).toMatchObject([{ from: "active", secret: { state: "invalidated" } }]);
});

test("an older secret that arrives late goes into grace", () => {
  expect(states(after([receive(4), receive(7), receive(6)]))).toBe("grace grace active");
});

test("lost secrets come back in the state that their dates give them", () => {
  const lost = after([receive(1), receive(2), { type: "lose" }]);
  expect(states(lost)).toBe("absent absent");
  expect(states(after([receive(1), receive(2)], 50, lost))).toBe("grace active");
  expect(states(after([receive(1), receive(2)], 150, lost))).toBe("grace grace");
});

test("a reset erases every key and keeps the metadata", () => {
  const keyring = after([receive(1), receive(2), { type: "reset" }]);
  expect(keyring.map((secret) => [secret.invalidation_reason, secret.key])).toEqual(
    Array(2).fill(["reset", undefined]),
  );
});

test("the keyring is bounded, and a forgotten version cannot return", () => {
  const keyring = after(Array.from({ length: 130 }, (_, index) => receive(index + 1)));
  expect(keyring).toHaveLength(MAX_SECRET_RECORDS);
  expect(isForgotten(keyring, 30)).toBe(true);
  expect(after([receive(30)], 0, keyring)).toBe(keyring);
});

test("no order of events gives two active secrets, a return to an earlier state, or a lower version", () => {
  const version = fc.integer({ min: 1, max: 12 });
  const event = fc.oneof(
    { weight: 4, arbitrary: fc.tuple(version, fc.nat(900)).map(([v, from]) => receive(v, from)) },
    version.map((v): KeyringEvent => ({ type: "invalidate", version: v, reason: "server" })),
    version.map((v): KeyringEvent => ({ type: "erase", versions: [v] })),
    fc.constantFrom<KeyringEvent>({ type: "time" }, { type: "time" }, { type: "lose" }, { type: "reset" }),
  );
  const history = fc.array(fc.tuple(event, fc.nat(1200)), { maxLength: 60, size: "max" });
  fc.assert(
    fc.property(history, fc.integer({ min: 1, max: 5 }), (events, maxGrace) => {
      let keyring: Keyring = [];
      for (const [next, now] of events) {
        const before = keyring;
        keyring = step(before, next, now, maxGrace).keyring;
        const inState = (ring: Keyring, wanted: string) =>
          ring.filter(({ state }) => state === wanted).map((s) => s.version);
        expect(inState(keyring, "active").length).toBeLessThanOrEqual(1);
        expect(inState(keyring, "grace").length).toBeLessThanOrEqual(maxGrace);
        expect(inState(keyring, "invalidated")).toEqual(
          expect.arrayContaining(inState(before, "invalidated")),
        );
        expect(highestIn(keyring)).toBeGreaterThanOrEqual(highestIn(before));
        expect(hasItsKeys(keyring)).toBe(true);
      }
      expect(parseKeyring(formatKeyring(keyring))).toEqual(keyring);
    }),
  );
});
