import { describe, expect, test } from "vitest";
import { HOUR } from "../../src/platform/duration.ts";
import type { HttpRequest } from "../../src/transport/transport.ts";
import { ENGINES, testServer } from "../support/server.ts";

const WHOAMI = "/api/v1/admin/whoami";
const TOKENS = "/api/v1/admin/admin-tokens";
const SESSION = "/console/session";

describe.each(ENGINES)("console sessions on %s", (engine) => {
  async function setUp() {
    const server = await testServer({ engine });
    const other = await server.anotherNode();
    const signIn = async (token: string) => {
      const headers = { authorization: `Bearer ${token}` };
      const reply = await server.transport({ method: "POST", url: server.url + SESSION, headers });
      const setCookie = String(reply.headers["set-cookie"]);
      const csrf = { "x-csrf-token": JSON.parse(reply.body).session?.csrf_token };
      /** Sends a request to the other node, which did not create the session. */
      const call = async (method: HttpRequest["method"], path: string, more = {}) => {
        const body = JSON.stringify({ name: "made", role: "support" });
        const cookie = `other=1; ${setCookie.split(";")[0]}`;
        return (await other.transport({ method, url: server.url + path, headers: { cookie, ...more }, body }))
          .status;
      };
      return { status: reply.status, setCookie, csrf, call };
    };
    return { ...server, signIn };
  }

  test("a session works on another node, and its cookie hides the token from scripts and other sites", async () => {
    const { signIn, token } = await setUp();
    const { call, csrf, setCookie } = await signIn(token);
    expect(await call("POST", TOKENS, csrf)).toBe(201);
    expect(setCookie).toMatch(/HttpOnly; SameSite=Strict; Secure$/);
    expect(setCookie).not.toContain(token);
  });

  test("a wrong token gets no session", async () => {
    const { signIn } = await setUp();
    expect(await signIn("lha_wrong")).toMatchObject({ status: 401, setCookie: "undefined" });
  });

  test("a change needs this session's CSRF token, and requests from other sites are refused", async () => {
    const { signIn, token } = await setUp();
    const [{ call, csrf }, another] = [await signIn(token), await signIn(token)];
    expect(await call("POST", TOKENS)).toBe(403);
    expect(await call("POST", TOKENS, another.csrf)).toBe(403);
    expect(await call("POST", TOKENS, { ...csrf, "sec-fetch-site": "same-site" })).toBe(403);
    expect(await call("GET", WHOAMI, { "sec-fetch-site": "cross-site" })).toBe(403);
    expect(await call("DELETE", SESSION)).toBe(403);
    expect(await call("GET", WHOAMI)).toBe(200);
  });

  test("a session has its token's role, and ends when the token is revoked", async () => {
    const { signIn, admin } = await setUp();
    const { id, token } = await admin("POST", "/admin-tokens", { name: "desk", role: "support" });
    const { call, csrf } = await signIn(token);
    expect([await call("GET", WHOAMI), await call("POST", TOKENS, csrf)]).toEqual([200, 403]);
    await admin("POST", `/admin-tokens/${id}/revoke`);
    expect(await call("GET", WHOAMI)).toBe(401);
  });

  test("a copy of the cookie is useless after signing out, or after twelve hours", async () => {
    const { signIn, token, clock } = await setUp();
    const [leaving, staying] = [await signIn(token), await signIn(token)];
    await leaving.call("DELETE", SESSION, leaving.csrf);
    expect([await leaving.call("GET", WHOAMI), await staying.call("GET", WHOAMI)]).toEqual([401, 200]);
    await clock.advance(12 * HOUR);
    expect(await staying.call("GET", WHOAMI)).toBe(401);
  });
});
