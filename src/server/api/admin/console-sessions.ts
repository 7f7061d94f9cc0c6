/**
 * A browser trades an admin token for a session, so that the token is never stored where a script could read it.
 * Sessions are rows, which every node sees and signing out deletes. Each ends with its token at the latest.
 */
import { randomBytes } from "node:crypto";
import { HOUR, SECOND } from "../../../platform/duration.ts";
import { hasCode, LeaseholdError } from "../../../platform/errors.ts";
import { sha256 } from "../../../platform/hash.ts";
import type { Principal } from "../../auth/principals.ts";
import { principalOf } from "../../auth/tokens.ts";
import type { Context } from "../../runtime/context.ts";
import type { Migration } from "../../store/store.ts";
import { bearerToken, header, json, type Reply, type Request, type Route } from "../route.ts";

const LIFE = 12 * HOUR;
const PATH = "/console/session";

declare module "../../store/store.ts" {
  interface Tables {
    console_sessions: { hash: string; token_id: string; expires_at: number };
  }
}

export interface Session extends Principal {
  /** Goes in `X-CSRF-Token` on every request that changes something. */
  csrf_token: string;
}

export const createSessions: Migration = async ({ db }) => {
  await db.schema
    .createTable("console_sessions")
    .addColumn("hash", "text", (column) => column.primaryKey())
    .addColumn("token_id", "text", (column) => column.notNull())
    .addColumn("expires_at", "bigint", (column) => column.notNull())
    .execute();
  await db.schema.createIndex("console_sessions_age").on("console_sessions").column("expires_at").execute();
};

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
  // Hashed again, so that the time which the comparison takes tells nothing.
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
  const row = await context.db
    .selectFrom("console_sessions")
    .select("token_id")
    .where("hash", "=", sha256(secret))
    .where("expires_at", ">", context.clock.now())
    .executeTakeFirst();
  return row && { ...(await principalOf(context, { id: row.token_id })), csrf_token: csrfToken(secret) };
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

/** The token comes in the Authorization header, which another site cannot set: nobody is signed in unawares. */
async function signIn(server: Context, request: Request): Promise<Reply> {
  const principal = await principalOf(server, { token: bearerToken(request) ?? "" });
  const secret = randomBytes(32).toString("base64url");
  await server.as(principal.name).transaction(async (context) => {
    const row = { hash: sha256(secret), token_id: principal.id, expires_at: context.clock.now() + LIFE };
    await context.db.insertInto("console_sessions").values(row).execute();
    await context.audit({
      action: "console.signed_in",
      target: principal.id,
      details: { address: request.address },
    });
  });
  return sessionReply(
    { ...principal, csrf_token: csrfToken(secret) },
    cookieFor(server, request, secret, LIFE),
  );
}

async function signOut(context: Context, request: Request): Promise<Reply> {
  const secret = secretOf(context, request);
  if (secret === undefined) return sessionReply(undefined);
  refuseCrossSite(request, secret);
  await context.db.deleteFrom("console_sessions").where("hash", "=", sha256(secret)).execute();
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

export const sessionRoutes: Route[] = [
  { method: "POST", path: PATH, handle: signIn },
  { method: "GET", path: PATH, anonymous: true, handle: showSession },
  { method: "DELETE", path: PATH, anonymous: true, handle: signOut },
];
