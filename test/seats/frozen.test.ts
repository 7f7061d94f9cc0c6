import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { ENGINES } from "../support/server.ts";
import { fleet } from "./fleet.ts";

test.each(ENGINES)(
  "a licence and a machine as the first release stored them still work on %s",
  async (engine) => {
    const sample = new URL("../fixtures/seats/rows-1.json", import.meta.url);
    const { rows, seen, next } = JSON.parse(readFileSync(sample, "utf8"));
    const { context, machine } = await fleet(engine);
    await context.db.insertInto("licenses").values(rows.licenses).execute();
    await context.db.insertInto("machines").values(rows.machines).execute();
    expect((await machine().send(seen)).word).toBe("REPLAYED");
    expect(await machine().send(next)).toMatchObject({
      reply: { status: "ACTIVE", spent_seconds: 60, copy_token: expect.stringMatching(/^3\./) },
      lease: { features: { tier: "pro" }, expiry_date: "2026-06-14" },
    });
  },
);
