import { sql } from "kysely";
import { LeaseholdError } from "../../platform/errors.ts";
import { MIGRATIONS } from "./migrations/index.ts";
import type { MigrationStep } from "./store.ts";
import { inTransaction, lockName, type Store } from "./store.ts";

/** Runs the pending migrations in one transaction. If several nodes start together, one runs them and the others wait. */
export async function migrate(store: Store, migrations = MIGRATIONS): Promise<void> {
  if ((await hasTable(store, "migrations")) && (await pending(store, migrations)).length === 0) return;
  await inTransaction(store, async (transaction) => {
    const { db } = transaction;
    await lockName(transaction, "migrations");
    await db.schema
      .createTable("migrations")
      .ifNotExists()
      .addColumn("subject", "text", (column) => column.notNull())
      .addColumn("version", "integer", (column) => column.notNull())
      .addPrimaryKeyConstraint("migrations_key", ["subject", "version"])
      .execute();
    for (const { run, ...step } of await pending(transaction, migrations)) {
      await run(transaction);
      await db.insertInto("migrations").values(step).execute();
    }
  });
}

export async function hasTable({ db, engine }: Store, name: string): Promise<boolean> {
  const query =
    engine === "sqlite"
      ? sql`select 1 from sqlite_master where type = 'table' and name = ${name}`
      : sql`select 1 where to_regclass(${name}) is not null`;
  return (await query.execute(db)).rows.length > 0;
}

async function pending({ db }: Store, migrations: readonly MigrationStep[]): Promise<MigrationStep[]> {
  const idOf = ({ subject, version }: Omit<MigrationStep, "run">): string => `${subject} ${version}`;
  const applied = new Set((await db.selectFrom("migrations").selectAll().execute()).map(idOf));
  const steps = migrations.filter((step) => !applied.delete(idOf(step)));
  if (applied.size === 0) return steps;
  throw new LeaseholdError("UNSUPPORTED_VERSION", "The server's database was written by a later release.", {
    remedy: "Upgrade Leasehold on this machine.",
  });
}
