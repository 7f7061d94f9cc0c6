import fc from "fast-check";
import { expect, test } from "vitest";
import { ADMIN_ROUTES } from "../../src/server/api/admin/routes.ts";
import { ENGINES, testServer } from "../support/server.ts";

const odd = fc.constantFrom(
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
const text = fc.oneof(odd, fc.string({ unit: "binary" }));
const value = fc.oneof(text, fc.jsonValue({ maxDepth: 2 }));

test.each(ENGINES)("no input makes an admin route fail, on %s", async (engine) => {
  const unreachable = () => Promise.reject(new Error("A fuzzed address is never contacted."));
  const server = await testServer({ engine, transport: unreachable });
  const headers = { authorization: `Bearer ${server.token}` };
  for (const { method, path, operation } of ADMIN_ROUTES) {
    const names = Object.keys(operation.input.shape).filter((name) => !path.includes(`:${name}`));
    const input = fc.dictionary(fc.constantFrom("unknown", ...names, ...names), value, { maxKeys: 3 });
    const property = fc.asyncProperty(text, input, async (parameter, fields) => {
      const query = new URLSearchParams(
        Object.entries(fields).map(([name, field]) => [
          name,
          typeof field === "string" ? field : JSON.stringify(field),
        ]),
      );
      const url = `${server.url}${path.replace(/:\w+/g, () => encodeURIComponent(Buffer.from(parameter).toString()))}?${query}`;
      const reply = await server.transport({ method, url, headers, body: JSON.stringify(fields) });
      expect(reply.status, `${method} ${path}`).toBeLessThan(500);
    });
    await fc.assert(property, { numRuns: 40 });
  }
});
