/** On PostgreSQL, the database itself keeps one account's request from another's rows. */
import { sql } from "kysely";
import { lockName, type Store } from "./store.ts";

/** Roles belong to the whole cluster, so each database user has its own. */
export const ROLE_NAME = "left(session_user, 50) || '_account'";

/**
 * Requests run as a role that owns nothing, and so cannot bypass the policy. A user that may not make roles
 * has the policy forced on itself instead, except outside an account's request, as in a backup.
 */
const ENFORCE = `do $$
declare
  confined text := ${ROLE_NAME};
  own_rows text := 'account = current_setting(''leasehold.account'', true)';
  has_role boolean := true;
  target text;
begin
  begin
    begin
      execute format('create role %I nologin nobypassrls', confined);
      execute format('grant %I to %I', confined, session_user);
    exception when duplicate_object or unique_violation then null;
    end;
    perform set_config('role', confined, true), set_config('role', 'none', true);
    execute format('grant usage on schema %I to %I', current_schema(), confined);
  exception when insufficient_privilege then has_role := false;
  end;
  foreach target in array array['snapshots', 'snapshot_feeds'] loop
    execute format('alter table %I enable row level security', target);
    execute format('drop policy if exists own_account on %I', target);
    if has_role then
      execute format('alter table %I no force row level security', target);
      execute format('grant select, insert, update, delete on %I to %I', target, confined);
      execute format('create policy own_account on %I using (%s)', target, own_rows);
    else
      execute format('alter table %I force row level security', target);
      execute format('create policy own_account on %I using (%s or %s)', target, own_rows,
        'coalesce(current_setting(''leasehold.account'', true), '''') = ''''');
    end if;
  end loop;
end $$`;

export async function enforceRowSecurity(store: Store): Promise<void> {
  if (store.engine !== "postgres") return;
  await lockName(store, "row security");
  await sql.raw(ENFORCE).execute(store.db);
}
