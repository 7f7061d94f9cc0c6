import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { DAY, SECOND } from "../../src/platform/duration.ts";
import { generatePrivateKey } from "../../src/protocol/keys.ts";
import { type CopyTokens, rollToken } from "../../src/server/licensing/seats/copy-tokens.ts";
import { ENGINES } from "../support/server.ts";
import type { WireMachine } from "../support/wire-machine.ts";
import { fleet, hardware } from "./fleet.ts";

const withNewKey = (machine: WireMachine, fields = machine.fields) =>
  machine.clone({ key: generatePrivateKey(), held: {}, fields });

describe.each(ENGINES)("a machine id with another key, on %s", (engine) => {
  test("a cleared TPM takes over its own seat and budget, even with a new disk", async () => {
    const { activated, seats, audited } = await fleet(engine);
    const before = await activated({ ...hardware("id", "board", "disk"), spent_seconds: 70 });
    const after = withNewKey(before, hardware("id", "board", "new disk"));
    expect((await after.call("activate", { recovering: true })).reply).toMatchObject({
      status: "ACTIVE",
      spent_seconds: 70,
    });
    expect(await before.heartbeat()).toBe("MACHINE_KEY_MISMATCH");
    expect(await before.activate({ recovering: true })).toBe("MACHINE_KEY_MISMATCH");
    expect(await after.heartbeat()).toBe("ACTIVE");
    expect(await seats()).toBe(1);
    expect(await audited("machine.key_replaced")).toHaveLength(1);
  });

  test.each([
    [
      "only the image's system id",
      hardware("image", "board 1", "disk 1"),
      hardware("image", "board 2", "disk 2"),
    ],
    ["that id and a blank board", hardware("image", "0000", "disk 1"), hardware("image", "0000", "disk 2")],
    ["no readable part", hardware("", "FFFF"), hardware("", "FFFF")],
  ])("a machine that shares %s does not take the seat", async (_, first, second) => {
    const { activated, show } = await fleet(engine);
    const original = await activated(first);
    expect((await withNewKey(original, second).call("activate")).reply?.code).toBe("MACHINE_KEY_MISMATCH");
    expect((await show(original)).diagnosis.reason).toBe("MACHINE_KEY_MISMATCH");
    expect(await original.heartbeat()).toBe("ACTIVE");
  });

  test("where the system id is all there is to match, a key that turns out to be alive keeps the seat", async () => {
    const { activated, show } = await fleet(engine);
    const original = await activated(hardware("image"));
    const clone = withNewKey(original);
    expect(await clone.activate({ recovering: true })).toBe("ACTIVE");
    expect(await original.heartbeat()).toBe("ACTIVE");
    expect(await clone.heartbeat()).toBe("MACHINE_KEY_MISMATCH");
    expect(await clone.activate({ recovering: true })).toBe("MACHINE_KEY_MISMATCH");
    expect(await original.heartbeat()).toBe("ACTIVE");
    expect((await show(original)).copied).toBe(true);
  });

  test("the holder of another licence gets nowhere with a machine's id and fingerprint", async () => {
    const { activated, issue, order, show } = await fleet(engine);
    const till = await activated(hardware("id", "board", "disk"));
    const outsider = withNewKey(till).clone({ licenseKey: await issue() });
    expect(await outsider.activate()).toBe("MACHINE_KEY_MISMATCH");
    expect(await till.heartbeat()).toBe("ACTIVE");
    await order("release", till);
    expect(await outsider.activate()).toBe("MACHINE_KEY_MISMATCH");
    expect((await show(till)).license_key).toBe(till.licenseKey);
  });

  test("a refusal under another licence does not hide why a machine is locked out", async () => {
    const { activated, issue, clock, show } = await fleet(engine);
    const till = await activated();
    expect(await till.clone({ skew: 900 }).heartbeat()).toBe("CLOCK_SKEW");
    await clock.advance(SECOND);
    await withNewKey(till)
      .clone({ licenseKey: await issue() })
      .activate();
    expect((await show(till)).diagnosis.reason).toBe("CLOCK_SKEW");
  });

  test("take-overs are limited to three a day", async () => {
    const { activated, clock } = await fleet(engine);
    const till = await activated(hardware("id", "board"));
    for (let n = 0; n < 3; n++) expect(await withNewKey(till).activate()).toBe("ACTIVE");
    expect(await withNewKey(till).call("activate")).toMatchObject({
      http: 429,
      reply: { code: "RATE_LIMITED" },
    });
    await clock.advance(DAY);
    expect(await withNewKey(till).activate()).toBe("ACTIVE");
  });

  test("a new key does not undo a release, but a person can, on any hardware", async () => {
    const { activated, order } = await fleet(engine);
    const till = await activated(hardware("id", "board"));
    await order("release", till);
    expect(await withNewKey(till).activate({ recovering: true })).toBe("MACHINE_RELEASED");
    expect(await withNewKey(till, {}).activate()).toBe("ACTIVE");
  });
});

describe.each(ENGINES)("copies on %s", (engine) => {
  test("an image taken after activation is flagged once, and both go on", async () => {
    const { activated, admin, audited, order } = await fleet(engine);
    const original = await activated();
    const copy = original.clone();
    for (const till of [original, copy, original, copy, original])
      expect(await till.heartbeat()).toBe("ACTIVE");
    expect((await admin("GET", "/machines", { copied: true })).items).toMatchObject([{ copied: true }]);
    expect(await audited("machine.copy_detected")).toHaveLength(1);
    await order("unflag", original);
    for (const _ of [1, 2, 3]) await original.heartbeat();
    expect((await admin("GET", "/machines", { copied: true })).items).toEqual([]);
  });

  test("by policy the copy is refused, and never the original", async () => {
    const { activated, seats } = await fleet(engine, { on_copy: "refuse" });
    const original = await activated();
    const copy = original.clone();
    await original.heartbeat();
    await copy.heartbeat();
    await copy.heartbeat();
    for (const _ of [1, 2, 3]) {
      expect(await original.heartbeat()).toBe("ACTIVE");
      expect((await copy.call("heartbeat")).reply?.code).toBe("MACHINE_COPIED");
    }
    expect((await copy.call("deactivate")).word).toBe("RELEASED");
    expect(await seats()).toBe(1);
  });

  test.each([
    ["it was flagged", "original copy original copy"],
    ["the original has gone on without it", "original original"],
    ["nothing has given it away yet", "original copy"],
  ])("a copy that deactivates when %s leaves the original its seat", async (_when, turns) => {
    const { activated, seats } = await fleet(engine);
    const original = await activated();
    const copy = original.clone();
    for (const name of turns.split(" ")) await (name === "copy" ? copy : original).heartbeat();
    expect((await copy.call("deactivate")).word).toBe("RELEASED");
    expect([await original.heartbeat(), await original.heartbeat()]).toEqual(["ACTIVE", "ACTIVE"]);
    expect(await seats()).toBe(1);
  });

  test("a machine that lost its last replies still gives its seat back", async () => {
    const { activated, seats } = await fleet(engine);
    const till = await activated();
    for (const _ of [1, 2, 3]) await till.send(till.request("heartbeat"));
    const image = till.clone();
    expect((await till.call("deactivate")).word).toBe("RELEASED");
    expect([await seats(), await image.heartbeat()]).toEqual([0, "MACHINE_RELEASED"]);
  });

  test("of three, the original is the one that is left, whichever comes back first", async () => {
    const { activated } = await fleet(engine, { on_copy: "refuse" });
    const original = await activated();
    const [second, third] = [original.clone(), original.clone()];
    for (const till of [original, second, third, second, original]) await till.heartbeat();
    const words = [await second.heartbeat(), await third.heartbeat(), await original.heartbeat()];
    expect(words).toEqual(["MACHINE_COPIED", "MACHINE_COPIED", "ACTIVE"]);
  });

  test("lost replies, a late request and restored backups of both sides raise no alarm", async () => {
    const { activated, show, clock, backUp } = await fleet(engine, { on_copy: "refuse" });
    let till = await activated();
    const beats = async () =>
      expect([await till.heartbeat(), await till.heartbeat()]).toEqual(["ACTIVE", "ACTIVE"]);
    const [image, restoreServer] = [till.clone(), await backUp()];
    for (let lost = 0; lost < 12; lost++) await till.send(till.request("heartbeat"));
    await beats();
    const late = till.request("heartbeat");
    await clock.advance(30 * SECOND);
    await till.heartbeat();
    await till.send(late);
    await beats();
    await restoreServer();
    await beats();
    till = image;
    await beats();
    expect((await show(till)).copied).toBe(false);
  });
});

test("one machine is never taken for two, whatever is lost or rolled back", () => {
  const step = fc.record({ lost: fc.boolean(), rollBackTo: fc.option(fc.nat(), { freq: 2 }) });
  fc.assert(
    fc.property(fc.array(step, { maxLength: 60, size: "max" }), (steps) => {
      let stored: CopyTokens = {};
      let held: string | undefined;
      const sent: (string | undefined)[] = [undefined];
      for (const { lost, rollBackTo } of steps) {
        if (rollBackTo !== null) held = sent[rollBackTo % sent.length];
        sent.push(held);
        const { finding, tokens } = rollToken(stored, held);
        expect(finding).toBe("none");
        stored = tokens;
        if (!lost) held = tokens.latest;
      }
    }),
  );
});

test.each([10, 1000])("%i clones that take strict turns are found out in their second round", (count) => {
  let stored: CopyTokens & { latest: string } = rollToken({}).tokens;
  const held = Array(count).fill(stored.latest);
  const round = () =>
    held.map((echoed, clone) => {
      const { finding, tokens } = rollToken(stored, echoed);
      [stored, held[clone]] = [tokens, tokens.latest];
      return finding;
    });
  round();
  expect(JSON.stringify(stored).length).toBeLessThan(1000);
  expect(round()).toContain("rival");
});

test("two machines are found out as soon as one comes back after the other", () => {
  fc.assert(
    fc.property(fc.array(fc.constantFrom(0, 1), { maxLength: 30 }), (turns) => {
      let stored: CopyTokens & { latest: string } = rollToken({}).tokens;
      const held = [stored.latest, stored.latest];
      const findings = turns.map((machine) => {
        const { finding, tokens } = rollToken(stored, held[machine]);
        [stored, held[machine]] = [tokens, tokens.latest];
        return finding;
      });
      expect(findings.includes("rival")).toBe(/01+0|10+1/.test(turns.join("")));
    }),
  );
});
