import { describe, expect, test } from "vitest";
import { DAY, HOUR } from "../../src/platform/duration.ts";
import { unverifiedPayload } from "../../src/protocol/envelope.ts";
import { ENGINES } from "../support/server.ts";
import { fleet } from "./fleet.ts";

const KINDS = ENGINES.flatMap((engine) => [
  [engine, "with"],
  [engine, "without"],
]);

describe.each(KINDS)("request files on %s, from an agent %s a sequence", (engine, sequences) => {
  async function site(terms = {}) {
    const made = await fleet(engine as (typeof ENGINES)[number], terms);
    const till = made.machine();
    let sequence = 0;
    const write = async (action, fields = {}) => {
      await made.clock.advance(HOUR);
      sequence = Math.max(sequence + 1, made.clock.now() + 1000 * till.skew);
      const file = till.requestFile(action, { ...fields, ...(sequences === "with" && { sequence }) });
      if (action === "deactivate") till.held = {};
      return file;
    };
    const answer = async (request, input = {}) => {
      await made.clock.advance(HOUR);
      return made
        .admin("POST", "/air-gap/answer", { request, ...input })
        .catch((error) => ({ status: error.code }));
    };
    const activate = async () => {
      const request = await write("activate");
      till.held = { lease: unverifiedPayload(JSON.parse((await answer(request)).file)).lease };
      return request;
    };
    return {
      ...made,
      till,
      write,
      answer,
      activate,
      statusOf: async (request, input = {}) => (await answer(request, input)).status,
    };
  }

  test("a deactivation that is answered after a later activation frees no seat", async () => {
    const { activate, write, statusOf, seats } = await site();
    await activate();
    const old = await write("deactivate");
    await activate();
    expect([await statusOf(old), await seats()]).toEqual(["STALE_REQUEST", 1]);
    const latest = await write("deactivate");
    expect([await statusOf(latest), await statusOf(latest), await seats()]).toEqual([
      "RELEASED",
      "RELEASED",
      0,
    ]);
  });

  test("an activation that is answered after its deactivation takes no seat", async () => {
    const { activate, write, statusOf, seats } = await site();
    const unsent = await write("activate");
    const answered = await activate();
    expect(await statusOf(answered)).toBe("ACTIVE");
    await statusOf(await write("deactivate"));
    expect([await statusOf(answered), await statusOf(unsent), await seats()]).toEqual([
      "REPLAYED",
      "STALE_REQUEST",
      0,
    ]);
    expect(await statusOf(unsent, { accept_outdated: true })).toBe("ACTIVE");
  });

  test("an old request does not move a machine back to its earlier licence", async () => {
    const { activate, write, statusOf, issue, seats, till } = await site();
    await activate();
    const old = await write("heartbeat");
    [till.licenseKey, till.held] = [await issue(), {}];
    await activate();
    expect([await statusOf(old), await seats(), await seats(till.licenseKey)]).toEqual([
      "STALE_REQUEST",
      0,
      1,
    ]);
  });

  test.each([0, -400, 400])(
    "after a release, only a later activation counts, with a clock %i days out",
    async (days) => {
      const { activate, write, statusOf, order, till, clock } = await site();
      till.skew = days * 86_400;
      await activate();
      const before = await write("activate");
      await clock.advance(DAY);
      await order("release", till);
      expect([await statusOf(before), await statusOf(await write("activate"))]).toEqual([
        "STALE_REQUEST",
        "ACTIVE",
      ]);
    },
  );

  test("a seat can be given back after the machine's clock has started again in 1970", async () => {
    const { activate, write, statusOf, till, clock } = await site();
    await activate();
    till.skew = -Math.floor(clock.now() / 1000);
    expect(await statusOf(await write("deactivate"))).toBe("RELEASED");
  });

  test("a floating seat that was reclaimed while the request was in the mail is given again", async () => {
    const { write, statusOf, clock, runJobs, seats } = await site({ reclaim_after_seconds: 86_400 });
    const request = await write("activate");
    await statusOf(request, { valid_for_seconds: 86_400 });
    await clock.advance(2 * DAY);
    await runJobs();
    expect([await seats(), await statusOf(request), await seats()]).toEqual([0, "ACTIVE", 1]);
  });
});
