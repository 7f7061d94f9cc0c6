import { randomBytes } from "node:crypto";
import { LeaseholdError } from "../../platform/errors.ts";
import { sha256 } from "../../platform/hash.ts";
import { bearerToken, type Request } from "../api/route.ts";
import type { Context } from "../runtime/context.ts";
import type { Store, Tables } from "../store/store.ts";
import type { Principal } from "./principals.ts";

export type TokenRow = Tables["admin_tokens"];

const LOCAL: Principal = { id: "local", name: "local", role: "owner" };

/** The token is returned once. Only its hash is kept. */
export async function createToken(
  { db }: Store,
  fields: Pick<TokenRow, "name" | "role" | "created_at" | "expires_at">,
): Promise<{ row: TokenRow; token: string }> {
  const token = `lha_${randomBytes(32).toString("base64url")}`;
  const row = { ...fields, id: randomBytes(6).toString("hex"), hash: sha256(token), revoked_at: null };
  await db.insertInto("admin_tokens").values(row).execute();
  return { row, token };
}

export function tokenStatus(row: TokenRow, now: number): "active" | "expired" | "revoked" {
  if (row.revoked_at !== null) return "revoked";
  return row.expires_at !== null && row.expires_at <= now ? "expired" : "active";
}

/** Whom a token stands for, given the token or its id. Throws `UNAUTHORIZED` unless it is live. */
export async function principalOf(
  context: Context,
  by: { token: string } | { id: string },
): Promise<Principal> {
  const tokens = context.db.selectFrom("admin_tokens").selectAll();
  const query = "token" in by ? tokens.where("hash", "=", sha256(by.token)) : tokens.where("id", "=", by.id);
  const row = await query.executeTakeFirst();
  if (!row) throw unauthorized("The admin token is not one of this server's.");
  const status = tokenStatus(row, context.clock.now());
  if (status !== "active") throw unauthorized(`The admin token is ${status}.`);
  return { id: row.id, name: row.name, role: row.role };
}

export async function authenticate(context: Context, request: Request): Promise<Principal> {
  if (request.local) return LOCAL;
  const token = bearerToken(request);
  if (token !== undefined) return principalOf(context, { token });
  for (const subject of context.modules) {
    const principal = await subject.authenticate?.(context, request);
    if (principal) return principal;
  }
  throw unauthorized("The request has no admin token.");
}

function unauthorized(message: string): LeaseholdError {
  return new LeaseholdError("UNAUTHORIZED", message, {
    remedy: "An owner can make a token with `leasehold admin token create`.",
  });
}
