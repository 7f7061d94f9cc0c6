import { sql } from "kysely";
import { LeaseholdError } from "../../platform/errors.ts";
import { inTransaction, lockName, type Migration, type Store } from "./store.ts";

export interface Schema {
  name: string;
  migrations?: readonly Migration[] | undefined;
}

/** Brings the tables up to date, all or nothing. Nodes that start together take turns. */
export async function migrate(store: Store, schemas: readonly Schema[]): Promise<void> {
  if ((await hasTable(store, "migrations")) && (await pending(store, schemas)).length === 0) return;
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
    for (const { run, ...step } of await pending(transaction, schemas)) {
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

interface Step {
  subject: string;
  version: number;
  run: Migration;
}

async function pending({ db }: Store, schemas: readonly Schema[]): Promise<Step[]> {
  const known = schemas.flatMap(({ name, migrations = [] }) =>
    migrations.map((run, index) => ({ subject: name, version: index + 1, run })),
  );
  const idOf = ({ subject, version }: Omit<Step, "run">): string => `${subject} ${version}`;
  const applied = new Set((await db.selectFrom("migrations").selectAll().execute()).map(idOf));
  const steps = known.filter((step) => !applied.delete(idOf(step)));
  if (applied.size === 0) return steps;
  throw new LeaseholdError("UNSUPPORTED_VERSION", "The server's database was written by a later release.", {
    remedy: "Upgrade Leasehold on this machine.",
  });
}
