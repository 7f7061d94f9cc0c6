import { describe, expect, test } from "vitest";
import { z } from "zod";
import { DAY, HOUR } from "../../src/platform/duration.ts";
import { LeaseholdError } from "../../src/platform/errors.ts";
import { adminRoute } from "../../src/server/api/admin/route.ts";
import { ADMIN_ROUTES } from "../../src/server/api/admin/routes.ts";
import { MODULES } from "../../src/server/app/modules.ts";
import { readOperation } from "../../src/server/auth/operation.ts";
import { leastRoleWith } from "../../src/server/auth/principals.ts";
import type { ServerEvent, ServerModule } from "../../src/server/runtime/context.ts";
import type { HttpRequest, Transport } from "../../src/transport/transport.ts";
import { ENGINES, SERVER_URL, testServer } from "../support/server.ts";

async function call(transport: Transport, token: string, request: Partial<HttpRequest> & { path: string }) {
  const headers = { authorization: `Bearer ${token}`, ...request.headers };
  const url = `${SERVER_URL}/api/v1/admin${request.path}`;
  const response = await transport({ method: "POST", ...request, url, headers });
  return { ...response, json: JSON.parse(response.body) };
}

const creation = (key: string, name = "shop") => ({
  path: "/admin-tokens",
  headers: { "Idempotency-Key": key },
  body: JSON.stringify({ name, role: "support" }),
});

describe.each(ENGINES)("the admin API on %s", (engine) => {
  test("every route refuses a missing token, a wrong one and too low a role, before it reads its input", async () => {
    const server = await testServer({ engine });
    const lower = {
      "read-only": await server.tokenFor("metrics"),
      support: await server.tokenFor("read-only"),
      owner: await server.tokenFor("support"),
    };
    expect(ADMIN_ROUTES.length).toBeGreaterThan(10);
    for (const { method, name, operation } of ADMIN_ROUTES) {
      const [path, role] = [name.split(" ")[1], leastRoleWith(operation.scopes)];
      const request = { method, path: path.replace(/:\w+/g, "x"), body: "{" };
      const tokens = role === "metrics" ? ["", "lha_wrong"] : ["", "lha_wrong", lower[role]];
      const replies = await Promise.all(tokens.map((token) => call(server.transport, token, request)));
      expect(
        replies.map(({ status }) => status),
        path,
      ).toEqual([401, 401, 403].slice(0, tokens.length));
    }
  });

  test("a token ends when it expires or is revoked, on every node, and only its hash is stored", async () => {
    const server = await testServer({ engine });
    const { transport } = await server.anotherNode();
    const brief = await server.admin("POST", "/admin-tokens", {
      name: "a",
      role: "support",
      expires_in_seconds: 3600,
    });
    const lasting = await server.admin("POST", "/admin-tokens", { name: "b", role: "support" });
    const whoami = async ({ token }: { token: string }) =>
      (await call(transport, token, { method: "GET", path: "/whoami" })).json;
    expect(await whoami(brief)).toMatchObject({ id: brief.id, name: "a", role: "support" });

    await server.clock.advance(HOUR);
    expect(await whoami(brief)).toMatchObject({ code: "UNAUTHORIZED", error: "The admin token is expired." });
    expect(await whoami(lasting)).toMatchObject({ name: "b" });
    await server.admin("POST", `/admin-tokens/${lasting.id}/revoke`);
    expect(await whoami(lasting)).toMatchObject({ error: "The admin token is revoked." });

    const stored = await server.context.db.selectFrom("admin_tokens").selectAll().execute();
    expect(JSON.stringify([stored, await server.admin("GET", "/audit")])).not.toContain("lha_");
    expect(JSON.stringify(await server.admin("GET", "/admin-tokens"))).not.toMatch(/hash|lha_/);
  });

  test("the audit trail names who did what, and is read in pages and by filter", async () => {
    const server = await testServer({ engine });
    const { id } = await server.node.admin<{ id: string }>("POST", "/admin-tokens", {
      name: "a",
      role: "owner",
    });
    await server.tokenFor("support");
    await server.admin("POST", `/admin-tokens/${id}/revoke`);
    const first = await server.admin("GET", "/audit", { target: id, limit: 1 });
    const second = await server.admin("GET", "/audit", { target: id, limit: 1, cursor: first.next });
    expect(first.items).toMatchObject([
      { actor: "owner", action: "admin_token.revoked", at: "2026-06-01T12:00:00.000Z" },
    ]);
    expect(second).toMatchObject({ items: [{ actor: "local", details: { role: "owner" } }], next: null });
  });

  test("a change, its audit record, its event and its idempotency key stand or fall together", async () => {
    const events: ServerEvent[] = [];
    let refuse = true;
    const listener: ServerModule = {
      async onEvent(_context, event) {
        if (refuse) throw new LeaseholdError("CONFLICT", "Not now.");
        events.push(event);
      },
    };
    const server = await testServer({ engine, modules: [...MODULES, listener] });
    expect((await call(server.transport, server.token, creation("k"))).status).toBe(409);
    expect((await server.admin("GET", "/admin-tokens")).items).toHaveLength(1);
    expect((await server.admin("GET", "/audit")).items).toEqual([]);
    refuse = false;
    expect((await call(server.transport, server.token, creation("k"))).status).toBe(201);
    expect(events).toMatchObject([{ type: "admin_token.created", actor: { name: "owner" } }]);
  });

  test("requests that race with one idempotency key act once, and all get the first reply", async () => {
    const server = await testServer({ engine });
    const transports = [server.transport, (await server.anotherNode()).transport];
    const replies = await Promise.all(
      Array.from({ length: 12 }, (_, index) =>
        call(transports[index % 2], server.token, creation("order-1")),
      ),
    );
    expect(new Set(replies.map(({ status, json }) => `${status} ${json.token}`)).size).toBe(1);
    expect(replies.filter(({ headers }) => headers["idempotent-replayed"])).toHaveLength(11);
    expect((await server.admin("GET", "/audit")).items).toHaveLength(1);
    const stored = await server.context.db.selectFrom("idempotency_keys").selectAll().execute();
    expect(JSON.stringify(stored)).not.toContain(replies[0].json.token);

    const other = await call(server.transport, server.token, creation("order-1", "other"));
    expect(other).toMatchObject({ status: 422, json: { code: "IDEMPOTENCY_CONFLICT" } });
    await server.clock.advance(31 * DAY);
    await server.runJobs();
    expect((await call(server.transport, server.token, creation("order-1", "other"))).status).toBe(201);
  });

  test("bad input is refused by name, and changes nothing", async () => {
    const server = await testServer({ engine });
    const cases: [body: string, cause: RegExp][] = [
      ["[1]", /not a JSON object/],
      ['{"name":"a"', /not a JSON object/],
      ['{"role":"owner"}', /name: It is required/],
      ['{"name":"a","role":"king"}', /role: .*"read-only"/],
      ['{"name":"a","role":"owner","expires":1}', /"expires"/],
      ['{"name":"local","role":"owner"}', /audit trail uses this name/],
      ['{"name":"a\\u0000","role":"owner"}', /NUL/],
      [`{"name":${"[".repeat(20_000)}${"]".repeat(20_000)}}`, /nested/],
      [" ".repeat(70_000), /over 65536 bytes/],
    ];
    for (const [body, cause] of cases) {
      expect(
        (await call(server.transport, server.token, { path: "/admin-tokens", body })).json.error,
      ).toMatch(cause);
    }
    expect((await server.admin("GET", "/admin-tokens")).items).toHaveLength(1);
  });
});

test("a fault tells the caller nothing, and the log everything", async () => {
  const broken = readOperation({
    summary: "Fail",
    scopes: [],
    input: z.object({}),
    output: z.object({}),
    run: () => Promise.reject(new Error("inner detail")),
  });
  const server = await testServer({ routes: [adminRoute("GET /broken", broken)] });
  const logged: unknown[] = [];
  const { transport } = await server.anotherNode({ log: (_level, _message, fields) => logged.push(fields) });
  const reply = await call(transport, server.token, { method: "GET", path: "/broken" });
  expect(reply).toMatchObject({ status: 500, json: { code: "INTERNAL" } });
  expect(reply.body).not.toContain("inner detail");
  expect(JSON.stringify(logged)).toContain("inner detail");
});

test("the OpenAPI document describes every admin route, with its parameters", async () => {
  const server = await testServer();
  const { body } = await server.transport({ method: "GET", url: `${server.url}/api/v1/openapi.json` });
  const { paths } = JSON.parse(body);
  const ids = new Set<string>();

  for (const { method, path } of ADMIN_ROUTES) {
    const { operationId, parameters } = paths[path.replace(/:(\w+)/g, "{$1}")][method.toLowerCase()];
    const named = parameters.filter((parameter: { in: string }) => parameter.in === "path");
    expect(named.map(({ name }: { name: string }) => `:${name}`).sort(), path).toEqual(
      (path.match(/:\w+/g) ?? []).sort(),
    );
    ids.add(operationId);
  }
  expect(ids.size).toBe(ADMIN_ROUTES.length);
  expect(new Set(body.match(/"\$ref":"[^"]*"/g))).toEqual(new Set(['"$ref":"#/components/schemas/Refusal"']));
  expect(paths["/api/v1/admin/admin-tokens"].post).toMatchObject({
    "x-role": "owner",
    requestBody: { content: { "application/json": { schema: { required: ["name", "role"] } } } },
    responses: { 201: { content: { "application/json": { schema: { properties: { token: {} } } } } } },
  });
});

test("the typed client fills in a route's path, and refuses a value that would lead to another route", async () => {
  const { admin } = (await testServer()).node;
  const terms = { customer: "Acme", packages: ["pro"], license_key: "a/b?c#d" };
  const { id } = await admin("POST /licenses", terms);
  expect(await admin("PATCH /licenses/:key", { key: terms.license_key, max_machines: 2 })).toMatchObject({
    id,
    max_machines: 2,
  });
  for (const key of ["", ".", ".."])
    await expect(admin("GET /licenses/:key", { key })).rejects.toMatchObject({ code: "BAD_REQUEST" });
});
