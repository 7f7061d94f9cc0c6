import { errors, jwtVerify, SignJWT } from "jose";
import { toSeconds } from "../../platform/duration.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { isAccountId } from "../../protocol/snapshots.ts";
import type { Context } from "../runtime/context.ts";

const AUDIENCE = "leasehold-account";

/** Derived, so that a token holds on every node and after a restore, and no table grows with them. */
function signingKey({ wrapper }: Context): Buffer {
  return wrapper.derive("account tokens");
}

export function mintAccountToken(context: Context, account: string, expiresAt: number): Promise<string> {
  return new SignJWT()
    .setProtectedHeader({ alg: "HS256" })
    .setSubject(account)
    .setAudience(AUDIENCE)
    .setExpirationTime(toSeconds(expiresAt))
    .sign(signingKey(context));
}

/** Returns the account that the token was minted for. */
export async function authenticateAccount(context: Context, token = ""): Promise<string> {
  const remedy = "Sign in again, or make a token with `leasehold account token ID`.";
  const verified = await jwtVerify(token, signingKey(context), {
    algorithms: ["HS256"],
    audience: AUDIENCE,
    requiredClaims: ["exp"],
    currentDate: new Date(context.clock.now()),
  }).catch((error: unknown) => {
    if (!(error instanceof errors.JWTExpired)) return undefined;
    throw new LeaseholdError("ACCOUNT_TOKEN_EXPIRED", "The account token has expired.", { remedy });
  });
  const account = verified?.payload.sub;
  if (isAccountId(account)) return account;
  throw new LeaseholdError("ACCOUNT_TOKEN_INVALID", "The account token is not one of this server's.", {
    remedy,
  });
}
