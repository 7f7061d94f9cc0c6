import { sql } from "kysely";
import { LeaseholdError } from "../../platform/errors.ts";
import type { Context } from "../runtime/context.ts";
import { enforceRowSecurity, ROLE_NAME } from "../store/row-security.ts";
import type { Store } from "../store/store.ts";

/**
 * Runs `work` in a transaction. On PostgreSQL, row-level security limits it to this account's rows, even if a
 * query omits the account.
 */
export function asAccount<T>(
  server: Context,
  account: string,
  work: (context: Context) => Promise<T>,
): Promise<T> {
  return server.transaction(async (context) => {
    if (context.engine === "postgres" && !(await restrictToAccount(context, account))) {
      // A dump that is restored into another cluster has no roles, so set up row-level security again.
      await sql`select set_config('role', 'none', true)`.execute(context.db);
      await enforceRowSecurity(context);
      if (!(await restrictToAccount(context, account))) throw rowSecurityBypassed();
    }
    return work(context);
  });
}

/** Sets the account and the role for this transaction, and returns whether row-level security is active. */
async function restrictToAccount({ db }: Store, account: string): Promise<boolean> {
  const role = sql`select rolname::text from pg_roles
    where rolname = ${sql.raw(ROLE_NAME)} and has_table_privilege(oid, 'snapshots', 'select')`;
  await sql`select set_config('leasehold.account', ${account}, true),
    set_config('role', coalesce((${role}), 'none'), true)`.execute(db);
  const { rows } = await sql<{ active: boolean }>`select row_security_active('snapshots')
    and row_security_active('snapshot_feeds') as active`.execute(db);
  return rows[0]?.active === true;
}

function rowSecurityBypassed(): LeaseholdError {
  return new LeaseholdError("INTERNAL", "The server's database role bypasses row-level security.", {
    remedy: "Give the server's PostgreSQL user CREATEROLE, or take BYPASSRLS from it.",
  });
}
