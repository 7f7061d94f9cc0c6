/** What a restore can keep, or at least report, of the database that it replaces. */
import { join } from "node:path";
import type { Context } from "../runtime/context.ts";
import { type Facts, requireFacts } from "../runtime/facts.ts";
import type { StoredKeys } from "../runtime/keyring.ts";
import { backUp } from "./backup.ts";
import { type NodeOptions, withNode } from "./node.ts";

const MAX_LISTED = 1000;
const WITHDRAWALS = [
  "%revoked",
  "%suspended",
  "%released",
  "%decommission%",
  "%invalidated",
  "license.regenerated",
  "machine.replaced",
  "webhook.removed",
];

export interface LostAction {
  at: string;
  action: string;
  target: string | null;
}

export interface Salvage {
  /** Later keys of the same vendor. Machines that heard of a retirement would refuse the backup's. */
  keys?: StoredKeys;
  lost: LostAction[];
}

export async function salvage(
  options: NodeOptions,
  aside: string,
  backup: Facts,
  since: number,
): Promise<Salvage> {
  const read = async (context: Context): Promise<Salvage> => {
    const { keys } = await requireFacts(context);
    if (keys.root !== backup.keys.root) return { lost: [] };
    const extent = ({ signing, retired }: StoredKeys): number =>
      signing.length + (retired?.payload.length ?? 0);
    return {
      keys: extent(keys) > extent(backup.keys) ? keys : backup.keys,
      lost: await withdrawnSince(context, since),
    };
  };
  if (options.settings.server.database_url === undefined) {
    // The file is moved aside whole, so it may well be unreadable.
    return withNode(options, ({ context }) => read(context)).catch(() => ({ lost: [] }));
  }
  return withNode(options, async ({ context }) => {
    await backUp(context, join(aside, "server.backup"), { withKey: true, overwrite: false });
    return read(context);
  });
}

async function withdrawnSince({ db }: Context, since: number): Promise<LostAction[]> {
  const rows = await db
    .selectFrom("audit")
    .select(["at", "action", "target"])
    .where("at", ">=", since)
    .where((row) => row.or(WITHDRAWALS.map((pattern) => row("action", "like", pattern))))
    .orderBy("id")
    .limit(MAX_LISTED)
    .execute();
  return rows.map((row) => ({ ...row, at: new Date(row.at).toISOString() }));
}
