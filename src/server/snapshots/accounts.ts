import { z } from "zod";
import { DAY, HOUR, SECOND, toSeconds } from "../../platform/duration.ts";
import { isAccountId } from "../../protocol/snapshots.ts";
import { adminRoute } from "../api/admin/route.ts";
import { mintAccountToken } from "../auth/account-tokens.ts";
import type { ServerModule } from "../subject.ts";

export const accountId = z.string().refine(isAccountId, "It must be 1 to 200 characters on one line");

const accountToken = z.object({ account: z.string(), token: z.string(), expires_at: z.iso.datetime() });

export type AccountToken = z.output<typeof accountToken>;

const mintToken = adminRoute({
  method: "POST",
  path: "/account-tokens",
  summary: "Mint a short-lived token with which an application syncs one account's snapshots",
  role: "support",
  status: 201,
  needsClock: true,
  input: z.strictObject({
    account: accountId.describe("The vendor's own id for the user. It needs no setting up."),
    expires_in_seconds: z.number().int().min(1).max(toSeconds(DAY)).default(toSeconds(HOUR)),
  }),
  output: accountToken,
  async run(context, { account, expires_in_seconds }) {
    const expiresAt = (toSeconds(context.clock.now()) + expires_in_seconds) * SECOND;
    const token = await mintAccountToken(context, account, expiresAt);
    return { account, token, expires_at: new Date(expiresAt).toISOString() };
  },
  audit: ({ account }, { expires_at }) => ({
    action: "account.token_minted",
    target: account,
    details: { expires_at },
  }),
});

export const subject: ServerModule = {
  name: "accounts",
  routes: [mintToken],
  statuses: { ACCOUNT_TOKEN_INVALID: 401, ACCOUNT_TOKEN_EXPIRED: 401 },
};
