import { expect, test } from "vitest";
import { LeaseholdError } from "../../src/platform/errors.ts";
import { generatePrivateKey, publicKeyPem } from "../../src/protocol/keys.ts";
import type { ServerModule } from "../../src/server/runtime/context.ts";
import { ENGINES } from "../support/server.ts";
import { fleet } from "./fleet.ts";

test.each(ENGINES)(
  "an extension's write and its heartbeat are committed together or not at all, on %s",
  async (engine) => {
    const module: ServerModule = {
      heartbeatExtension: {
        field: "content",
        async commit({ db }, { report }) {
          await db
            .insertInto("jobs")
            .values({ name: String(report?.name), due_at: 0 })
            .execute();
          if (report?.fail) throw new LeaseholdError("CONFLICT", "Not now.");
        },
        reply: async (_context, { report }) => report,
      },
    };
    const { activated, context, show } = await fleet(engine, {}, { modules: [module] });
    const till = await activated({ encryption_key_pem: publicKeyPem(generatePrivateKey()) });

    const { reply } = await till.call("heartbeat", { spent_seconds: 1, content: { name: "kept" } });
    expect(reply?.content).toEqual({ name: "kept" });
    expect(await till.heartbeat({ spent_seconds: 2, content: { name: "undone", fail: true } })).toBe(
      "CONFLICT",
    );
    expect(await context.db.selectFrom("jobs").select("name").execute()).toEqual([{ name: "kept" }]);
    expect((await show(till)).spent_seconds).toBe(1);
  },
);
