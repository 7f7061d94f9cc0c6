import fc from "fast-check";
import { expect, test } from "vitest";
import { ADMIN_ROUTES } from "../../src/server/api/admin/routes.ts";
import { destructiveLast, NEED_ROOT_KEY, serverWithRecords } from "../server/records.ts";
import { ENGINES } from "../support/server.ts";

const edgeCases = fc.constantFrom(
  "",
  "\0",
  "\ud800",
  "%",
  "'",
  "-1",
  "1e309",
  "0.5",
  "9".repeat(30),
  "__proto__",
  "9999-99-99",
);
const text = fc.oneof(edgeCases, fc.string({ unit: "binary" }));
const value = fc.oneof(text, fc.nat(5000), fc.boolean(), fc.jsonValue({ maxDepth: 2 }));

test.each(ENGINES)("no input makes an admin route fail, on %s", async (engine) => {
  const server = await serverWithRecords(engine);
  const headers = { authorization: `Bearer ${server.token}` };
  for (const { name, method, path, operation } of destructiveLast(ADMIN_ROUTES)) {
    const send = async (changes: Record<string, unknown>): Promise<number> => {
      const input = Object.entries({ ...server.inputFor(name), ...changes });
      const asText = new Map(
        input.map(([field, given]) => [field, typeof given === "string" ? given : JSON.stringify(given)]),
      );
      const filled = path.replace(/:(\w+)/g, (_, field) =>
        encodeURIComponent(Buffer.from(asText.get(field) ?? "").toString()),
      );
      const fields = input.filter(([field]) => !path.includes(`:${field}`));
      const query = new URLSearchParams(fields.map(([field]) => [field, asText.get(field) ?? ""]));
      const body = JSON.stringify(Object.fromEntries(fields));
      return (await server.transport({ method, url: `${server.url}${filled}?${query}`, headers, body }))
        .status;
    };
    // The valid input must reach its record. Each fuzzed input is that one with up to two fields changed.
    if (!NEED_ROOT_KEY.includes(name)) expect(await send({}), name).toBeLessThan(300);
    const field = fc.constantFrom("unknown", ...Object.keys(operation.input.shape));
    const property = fc.asyncProperty(
      fc.dictionary(field, value, { minKeys: 1, maxKeys: 2 }),
      async (changes) => {
        expect(await send(changes), name).toBeLessThan(500);
      },
    );
    await fc.assert(property, { numRuns: 40 });
  }
});
