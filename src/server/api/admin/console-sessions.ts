/** Carries the console's session in a cookie, and protects it from requests made by other sites. */

import { SECOND } from "../../../platform/duration.ts";
import { hasCode, LeaseholdError } from "../../../platform/errors.ts";
import { sha256 } from "../../../platform/hash.ts";
import type { Principal } from "../../auth/principals.ts";
import { endSession, principalOfSession, SESSION_LIFETIME, startSession } from "../../auth/sessions.ts";
import { principalOf } from "../../auth/tokens.ts";
import type { Context } from "../../runtime/context.ts";
import { bearerToken, header, json, type Reply, type Request, type Route } from "../route.ts";

const PATH = "/console/session";

export interface Session extends Principal {
  /** Goes in `X-CSRF-Token` on every request that changes something. */
  csrf_token: string;
}

/** Cookies ignore ports, so two installations on one host would otherwise sign each other out. */
function cookieName({ wrapper }: Context): string {
  return `leasehold_${wrapper.derive("console cookie name").toString("hex", 0, 4)}`;
}

function secretOf(context: Context, request: Request): string | undefined {
  return new RegExp(`(?:^|; *)${cookieName(context)}=([\\w-]{43})(?:;|$)`).exec(
    header(request, "cookie") ?? "",
  )?.[1];
}

function csrfToken(secret: string): string {
  return sha256(`csrf ${secret}`);
}

function refuseCrossSite(request: Request, secret: string): void {
  const site = header(request, "sec-fetch-site") ?? "none";
  // Both sides are hashed, so the time that the comparison takes reveals nothing about the token.
  const proven = sha256(header(request, "x-csrf-token") ?? "") === sha256(csrfToken(secret));
  if (["same-origin", "none"].includes(site) && (request.method === "GET" || proven)) return;
  throw new LeaseholdError("CROSS_SITE_REQUEST", "The request did not come from this console.", {
    remedy: "Reload the page and try again.",
  });
}

export async function sessionOf(context: Context, request: Request): Promise<Session | undefined> {
  const secret = secretOf(context, request);
  if (secret === undefined) return undefined;
  refuseCrossSite(request, secret);
  const principal = await principalOfSession(context, secret);
  return principal && { ...principal, csrf_token: csrfToken(secret) };
}

function sessionReply(session: Session | undefined, cookie?: string): Reply {
  const headers = { "cache-control": "no-store", ...(cookie && { "set-cookie": cookie }) };
  return { ...json({ session: session ?? null }), headers };
}

function cookieFor(context: Context, request: Request, secret: string, life: number): string {
  // Behind a proxy that the server was not told to trust, only the browser knows that it used HTTPS.
  const secure = request.secure || header(request, "origin")?.startsWith("https:");
  const attributes = `Max-Age=${life / SECOND}; Path=/; HttpOnly; SameSite=Strict${secure ? "; Secure" : ""}`;
  return `${cookieName(context)}=${secret}; ${attributes}`;
}

/** The token comes in the Authorization header, which another site cannot set, so another site cannot sign anyone in. */
async function signIn(server: Context, request: Request): Promise<Reply> {
  const principal = await principalOf(server, { token: bearerToken(request) ?? "" });
  const secret = await startSession(server, principal, request.address);
  return sessionReply(
    { ...principal, csrf_token: csrfToken(secret) },
    cookieFor(server, request, secret, SESSION_LIFETIME),
  );
}

async function signOut(context: Context, request: Request): Promise<Reply> {
  const secret = secretOf(context, request);
  if (secret === undefined) return sessionReply(undefined);
  refuseCrossSite(request, secret);
  await endSession(context, secret);
  return sessionReply(undefined, cookieFor(context, request, "", 0));
}

async function showSession(context: Context, request: Request): Promise<Reply> {
  try {
    return sessionReply(await sessionOf(context, request));
  } catch (error) {
    if (hasCode(error, "UNAUTHORIZED")) return sessionReply(undefined);
    throw error;
  }
}

export const SESSION_ROUTES: Route[] = [
  { method: "POST", path: PATH, handle: signIn },
  { method: "GET", path: PATH, anonymous: true, handle: showSession },
  { method: "DELETE", path: PATH, anonymous: true, handle: signOut },
];
