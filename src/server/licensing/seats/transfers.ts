/** A customer moves the seat of a dead machine to a new one, without asking the vendor. */
import { DAY } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import type { Context } from "../../runtime/context.ts";
import type { License } from "../licenses/license.ts";
import { recordHistory } from "../machines/history.ts";
import { holdsSeat, type Machine, withStatus } from "../machines/machine.ts";
import { saveMachine } from "../machines/queries.ts";

declare module "../../store/store.ts" {
  interface Tables {
    transfers: { license_id: string; at: number; from_machine: string; to_machine: string };
  }
}

export const YEAR = 365 * DAY;

export async function transfersUsed({ db, clock }: Context, licenseId: string): Promise<number> {
  const { count } = await db
    .selectFrom("transfers")
    .select(({ fn }) => fn.countAll<number>().as("count"))
    .where("license_id", "=", licenseId)
    .where("at", ">", clock.now() - YEAR)
    .executeTakeFirstOrThrow();
  return count;
}

/** Releases `from`, under a locked licence, and returns it. Undefined if it has no seat to hand over. */
export async function transferSeat(
  context: Context,
  license: License,
  from: string,
  to: string,
): Promise<Machine | undefined> {
  const { db, clock } = context;
  const query = db.selectFrom("machines").selectAll().where("id", "=", from);
  const old = await query.where("license_id", "=", license.id).forNoKeyUpdate().executeTakeFirst();
  if (!old) {
    throw new LeaseholdError("UNKNOWN_MACHINE", `The licence has no machine ${from} to replace.`, {
      remedy:
        "Check the id: `leasehold agent status` showed it on that machine, and the vendor can look it up.",
    });
  }
  if (!holdsSeat(old)) return undefined;
  if ((await transfersUsed(context, license.id)) >= license.transfers_per_year) {
    const message = `The licence allows ${license.transfers_per_year} seat transfers a year, and has none left.`;
    throw new LeaseholdError("TRANSFER_LIMIT", message, {
      remedy: "Ask the vendor to release the old machine.",
    });
  }
  const at = clock.now();
  await db
    .insertInto("transfers")
    .values({ license_id: license.id, at, from_machine: from, to_machine: to })
    .execute();
  await saveMachine(
    context,
    old,
    withStatus(old, old.status === "ACTIVE" ? "RELEASED" : "DECOMMISSIONED", at),
  );
  const message = `Its seat was moved to the machine ${to}, at that machine's request.`;
  await recordHistory(context, old, license, {
    event: "replaced",
    message,
    reach: "audit",
    details: { by: to },
  });
  return old;
}
