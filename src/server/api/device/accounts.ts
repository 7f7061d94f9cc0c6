import { z } from "zod";
import { LeaseholdError } from "../../../platform/errors.ts";
import {
  faultInValue,
  isId,
  isRevision,
  isSnapshotKey,
  MAX_MESSAGE_BYTES,
  MAX_PAGE_SNAPSHOTS,
  MAX_SNAPSHOT_BYTES,
  MAX_SNAPSHOT_DEPTH,
  PULL_PATH,
  PUSH_PATH,
  type Revision,
} from "../../../protocol/snapshots.ts";
import { authenticateAccount } from "../../auth/account-tokens.ts";
import type { Context } from "../../runtime/context.ts";
import { accountId } from "../../snapshots/accounts.ts";
import { pull } from "../../snapshots/pull.ts";
import { push } from "../../snapshots/push.ts";
import { asAccount } from "../../store/row-security.ts";
import { adminRoute } from "../admin/route.ts";
import { readInput } from "../input.ts";
import { json, type Route } from "../route.ts";

const id = z.string().refine(isId, "It must be an e and 16 hex digits");

const snapshot = z.object({
  key: z.string().refine(isSnapshotKey, "It must be 1 to 256 characters on one line"),
  value: z
    .string()
    .refine(
      (text) => !faultInValue(text),
      `It must be JSON of at most ${MAX_SNAPSHOT_BYTES} bytes and ${MAX_SNAPSHOT_DEPTH} levels`,
    )
    .nullable(),
  revision: z.custom<Revision>(isRevision, "It must map epochs to sequence numbers"),
  edit: id.nullable(),
});

const pullRequest = z.object({ epoch: id.nullable(), after: z.number().int().min(0) });

const pushRequest = z.object({
  epoch: id,
  // The length is checked first, so that an oversized page is refused without a look at its items.
  snapshots: z
    .array(z.unknown())
    .min(1)
    .max(MAX_PAGE_SNAPSHOTS)
    .pipe(z.array(snapshot))
    .refine((all) => new Set(all.map(({ key }) => key)).size === all.length, "A key must not repeat"),
});

function accountRoute<Input extends z.ZodType>(
  route: Pick<Route, "path" | "bodyLimit">,
  schema: Input,
  run: (context: Context, account: string, input: z.output<Input>) => Promise<object>,
): Route {
  return {
    ...route,
    method: "POST",
    needsClock: true,
    authenticateEarly: authenticateAccount,
    async handle(server, request) {
      const account = await authenticateAccount(server, request);
      const input = readInput(schema, request);
      return json(await asAccount(server, account, (context) => run(context, account, input)));
    },
  };
}

const usage = z.object({ account: z.string(), snapshots: z.number(), bytes: z.number() });

export type AccountUsage = z.output<typeof usage>;

async function usageOf({ db }: Context, account: string): Promise<AccountUsage> {
  const feed = await db
    .selectFrom("snapshot_feeds")
    .select("snapshots")
    .where("account", "=", account)
    .forUpdate()
    .executeTakeFirst();
  if (!feed) throw new LeaseholdError("NOT_FOUND", "No device has synced under that account.");
  const { bytes } = await db
    .selectFrom("snapshots")
    .select(({ fn }) => fn.sum<number | null>("weight").as("bytes"))
    .where("account", "=", account)
    .executeTakeFirstOrThrow();
  return { account, snapshots: feed.snapshots, bytes: bytes ?? 0 };
}

export const routes = [
  accountRoute({ path: PULL_PATH }, pullRequest, pull),
  accountRoute({ path: PUSH_PATH, bodyLimit: MAX_MESSAGE_BYTES }, pushRequest, push),

  adminRoute({
    method: "GET",
    path: "/accounts/:account",
    summary: "Show how much an account holds",
    role: "read-only",
    input: z.strictObject({ account: accountId }),
    output: usage,
    run: (context, { account }) => usageOf(context, account),
  }),

  adminRoute({
    method: "DELETE",
    path: "/accounts/:account",
    summary: "Erase an account's snapshots from the server",
    role: "owner",
    input: z.strictObject({ account: accountId }),
    output: usage,
    async run(context, { account }) {
      const erased = await usageOf(context, account);
      for (const table of ["snapshots", "snapshot_feeds"] as const) {
        await context.db.deleteFrom(table).where("account", "=", account).execute();
      }
      return erased;
    },
    audit: ({ account }, { snapshots }) => ({
      action: "account.deleted",
      target: account,
      details: { snapshots },
    }),
  }),
];
