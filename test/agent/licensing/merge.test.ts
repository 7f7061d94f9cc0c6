import fc from "fast-check";
import { expect, test } from "vitest";
import { openGrant } from "../../../src/client/grant.ts";
import { DAY, HOUR, MINUTE } from "../../../src/platform/duration.ts";
import { retireSigningKeys, rotateSigningKey } from "../../../src/server/api/admin/root-key.ts";
import { type Machine, UNREACHABLE } from "../../support/machine.ts";
import { restart, unplug, verdict, world } from "./world.ts";

const DAYS = 86_400;

async function site(terms = {}) {
  const made = await world();
  const usual = {
    expiry_date: "2028-12-31",
    heartbeat_interval_seconds: 30 * DAYS,
    grace_seconds: 31 * DAYS,
  };
  const { key } = await made.issue({ ...usual, ...terms });
  const device = await made.machine({ transport: UNREACHABLE, checkpointInterval: 30 * DAY }).start();
  const answer = async (request, days?: number) =>
    (await made.admin("POST", "/air-gap/answer", { request, valid_for_seconds: days && days * DAYS })).file;
  return {
    ...made,
    key,
    device,
    answer,
    request: (args = {}) => device.ask("request", args),
    apply: (file) => device.ask("apply", { file }),
    extension: async (days: number) =>
      (
        await made.admin("POST", `/machines/${device.status().machine_id}/extend`, {
          valid_for_seconds: days * DAYS,
        })
      ).file,
    async vendorDoes(verb: string, input = {}) {
      await device.clock.sleep(MINUTE);
      await (verb === "update"
        ? made.admin("PATCH", `/licenses/${key}`, input)
        : made.admin("POST", `/licenses/${key}/${verb}`, input));
    },
    async briefNetwork() {
      device.transport = made.network;
      await device.ask("sync");
      unplug(device);
    },
  };
}

const daysLeft = (device: Machine) =>
  Math.round((device.check().valid_until * 1000 - device.clock.trueTime) / DAY);

/** What a program concludes from the agent's proof. An older client does not read `terms`. */
function proven({ agent, vendor, parts }: Machine, { readsTerms = true } = {}) {
  const { proof, proofOfTerms } = agent.core.licensing;
  return openGrant({ lease: proof(), terms: readsTerms ? proofOfTerms() : undefined }, vendor, parts.id);
}

test.each([
  ["as they were made", [0, 1]],
  ["in reverse", [1, 0]],
])("an answer with a mistyped year and its correction, applied %s, license the machine", async (_, order) => {
  const { device, key, request, answer, apply, vendorDoes } = await site();
  await apply(await answer(await request({ key })));
  const [first, second] = [await request(), await request()];
  await vendorDoes("renew", { expiry_date: "2019-12-31" });
  const files = [await answer(second)];
  await vendorDoes("renew", { expiry_date: "2029-12-31" });
  files.push(await answer(first));
  for (const index of order) await apply(files[index]).catch(() => undefined);
  expect(device.check()).toMatchObject({ licensed: true, expiry_date: "2029-12-31" });
});

test("a short answer does not cut a long one, whichever was signed first", async () => {
  const { device, key, request, answer, apply } = await site();
  const [first, second, third] = [await request({ key }), await request({ key }), await request({ key })];
  const earlier = await answer(second, 1);
  await device.clock.sleep(HOUR);
  await apply(await answer(first, 300));
  await apply(earlier);
  await apply(await answer(third, 1));
  expect(daysLeft(device)).toBe(300);
});

test("terms heard online outlast the grace, also for programs built on an older client", async () => {
  const { device, key, request, answer, apply, vendorDoes, briefNetwork } = await site({
    features: { users: 500 },
  });
  await apply(await answer(await request({ key })));
  await vendorDoes("update", { features: { users: 5 }, add_packages: ["maps"] });
  await briefNetwork();
  await device.clock.sleep(60 * DAY);
  await restart(device);
  expect(device.check("maps")).toMatchObject({ licensed: true, features: { users: 5 } });
  expect(device.status()).toMatchObject({ packages: ["pro", "maps"], features: { users: 5 } });
  expect(proven(device, { readsTerms: false })).toMatchObject({ features: { users: 5 } });
});

test("terms from a short extension apply to a long lease, and a program can verify them", async () => {
  const { device, key, request, answer, apply, vendorDoes, extension } = await site({
    features: { users: 500 },
  });
  await apply(await answer(await request({ key }), 300));
  await vendorDoes("update", { features: { users: 5 } });
  await apply(await extension(1));
  await device.clock.sleep(10 * DAY);
  expect([daysLeft(device), device.check().features]).toEqual([290, { users: 5 }]);
  expect(proven(device)).toMatchObject({ features: { users: 5 } });
});

test("a program refuses newer terms that were signed for another licence", async () => {
  const { activated, machine, issue } = await world();
  const { device } = await activated();
  await device.clock.sleep(MINUTE);
  const other = await machine({ parts: device.parts }).start({
    key: (await issue({ packages: ["all"] })).key,
  });
  const [lease, terms] = [device, other].map(({ agent }) => agent.core.licensing.proof());
  expect(openGrant({ lease, terms }, device.vendor, device.parts.id)).toMatch(/not for the same licence/);
});

test("an extension runs its term through a heartbeat, and a suspension only covers it", async () => {
  const { device, key, network, apply, extension, briefNetwork, vendorDoes } = await site({
    heartbeat_interval_seconds: DAYS,
    grace_seconds: 2 * DAYS,
  });
  device.transport = network;
  await device.ask("activate", { key });
  await apply(await extension(7));
  await vendorDoes("suspend");
  await briefNetwork();
  expect(verdict(device)).toBe("EXPIRED suspended");
  await vendorDoes("resume");
  await briefNetwork();
  await device.clock.sleep(7 * DAY - HOUR);
  expect(device.check().licensed).toBe(true);
  await device.clock.advance(HOUR);
  expect(verdict(device)).toBe("EXPIRED offline_too_long");
});

test("a release ends a long lease for good, even if its file is applied again", async () => {
  const { device, key, request, answer, apply, admin, network, briefNetwork } = await site();
  const file = await answer(await request({ key }), 300);
  await apply(file);
  await device.clock.sleep(MINUTE);
  await admin("POST", `/machines/${device.status().machine_id}/release`);
  await briefNetwork();
  await expect(apply(file)).rejects.toMatchObject({ code: "STALE_ANSWER" });
  device.transport = network;
  await device.clock.sleep(MINUTE);
  await device.ask("activate");
  await apply(file);
  expect(daysLeft(device)).toBe(31);
});

test("a long lease outlives the retirement of its signing key", async () => {
  const { device, key, request, answer, apply, briefNetwork, server } = await site();
  await apply(await answer(await request({ key }), 300));
  await rotateSigningKey(server.node.admin, `${server.dataDir}/root.key`);
  await retireSigningKeys(server.node.admin, `${server.dataDir}/root.key`);
  await briefNetwork();
  expect(daysLeft(device)).toBe(300);
});

test("applying a file again does not refill the offline budget", async () => {
  const terms = { offline_policy: "budget", heartbeat_interval_seconds: DAYS, grace_seconds: 4 * DAYS };
  const { device, key, network, request, answer, apply } = await site(terms);
  device.transport = network;
  await device.ask("activate", { key });
  unplug(device);
  const file = await answer(await request(), 1);
  for (let round = 0; round < 9; round++) {
    await apply(file).catch(() => undefined);
    await device.clock.advance(12 * HOUR);
  }
  expect(verdict(device)).toBe("EXPIRED offline_too_long");
});

test("a hardware-bound licence is renewed by an answer, and its old file does not undo that", async () => {
  const { device, issueBoundTo, admin, request, answer, apply } = await site();
  const { key, file } = await issueBoundTo(device, { expiry_date: "2026-06-30" });
  await device.ask("activate", { license: file });
  await admin("POST", `/licenses/${key}/renew`, { days: 365 });
  await apply(await answer(await request(), 1));
  await device.ask("activate", { license: file });
  await device.clock.sleep(60 * DAY);
  await restart(device, { license: file });
  expect(device.status()).toMatchObject({
    licensed: true,
    expiry_date: "2027-06-30",
    lease_source: "hardware",
  });
});

test("a machine that is licensed by a file starts on a full disk", async () => {
  const { device, issueBoundTo, request, answer, apply, key } = await site();
  const license = (await issueBoundTo(device)).file;
  for (const activate of [
    async () => apply(await answer(await request({ key }))),
    () => device.ask("activate", { license }),
  ]) {
    await activate();
    await device.stop();
    device.disk.fault = "ENOSPC";
    await device.start();
    const alerts = () => device.status().alerts.map(({ name }) => name);
    expect([device.check().licensed, alerts()]).toEqual([true, expect.arrayContaining(["state_unwritable"])]);
    device.disk.fault = undefined;
    await device.ask("sync").catch(() => undefined);
    expect(alerts()).not.toContain("state_unwritable");
  }
});

test("real answers and extensions give the same verdict in any order, with any repeats", async () => {
  const step = fc.record({
    change: fc.constantFrom("none", "suspend", "resume", "mistype", "correct", "features", "package"),
    days: fc.constantFrom(1, 20, 300),
    asExtension: fc.boolean(),
  });
  const orders = fc.array(fc.array(fc.nat(), { minLength: 12, maxLength: 12 }), {
    minLength: 3,
    maxLength: 3,
  });
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 3, maxLength: 5 }), orders, async (steps, ranks) => {
      const { device, key, request, answer, extension, vendorDoes, machine } = await site();
      const requests = [await request({ key }), await request({ key })];
      const files = [await answer(requests[0], 10)];
      for (const [n, { change, days, asExtension }] of steps.entries()) {
        const [verb, input] = {
          none: ["confirm"],
          suspend: ["suspend"],
          resume: ["resume"],
          mistype: ["renew", { expiry_date: "2020-01-01" }],
          correct: ["renew", { expiry_date: `202${7 + (n % 3)}-01-01` }],
          features: ["update", { features: { users: n } }],
          package: ["update", { add_packages: ["maps"], expiry_date: `2026-0${6 + (n % 3)}-20` }],
        }[change] as [string, object];
        await vendorDoes(verb, input);
        const file = asExtension && (await extension(days).catch(() => undefined));
        files.push(file || (await answer(requests[n % 2], days)));
      }
      await device.clock.sleep(5 * DAY);
      await device.stop();

      const verdicts = [];
      for (const rank of ranks) {
        const copy = await machine({
          transport: UNREACHABLE,
          parts: device.parts,
          disk: device.disk.copy(),
        }).start();
        const arrivals = [...files, ...files]
          .map((file, n) => ({ file, at: rank[n] }))
          .sort((a, b) => a.at - b.at);
        for (const { file } of arrivals) await copy.ask("apply", { file }).catch(() => undefined);
        const { licensed, reason, valid_until, features, packages, expiry_date } = copy.status();
        verdicts.push({
          licensed,
          reason,
          valid_until,
          features,
          packages,
          expiry_date,
          maps: copy.check("maps").reason,
        });
        await copy.stop();
      }
      expect(verdicts[0].reason).not.toBe("not_activated");
      expect(verdicts).toEqual(ranks.map(() => verdicts[0]));
    }),
    { numRuns: 8 },
  );
});

test("an extension from before a deactivation does not stand in for the next activation", async () => {
  const { activated, admin } = await world();
  const { device, key, id } = await activated();
  const { file } = await admin("POST", `/machines/${id}/extend`, { valid_for_seconds: 30 * 86_400 });
  await device.clock.advance(HOUR);
  await device.ask("deactivate");
  unplug(device);
  await device.ask("request", { key });
  await expect(device.ask("apply", { file })).rejects.toMatchObject({ code: "STALE_ANSWER" });
  expect(verdict(device)).toBe("NEVER_OK not_activated");
});
