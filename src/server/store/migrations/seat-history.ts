/** Lets the server order request files, know what each machine holds, and recognise a reinstalled machine. */
import { sql } from "kysely";
import { physicalPartsOf } from "../../../protocol/fingerprint.ts";
import { licenseSearchTerms, machineSearchTerms, replaceSearchTerms } from "../search.ts";
import type { Migration, Store } from "../store.ts";

/** With their search terms, these stay within both engines' limits on a statement's parameters. */
const ROWS_AT_ONCE = 200;

export const addSeatHistory: Migration = async (store) => {
  const { schema } = store.db;
  for (const column of ["holdings", "last_change", "physical_parts", "directory_hash", "replaced_by"]) {
    await schema.alterTable("machines").addColumn(column, "text").execute();
  }
  await schema.alterTable("licenses").addColumn("next_end", "text").execute();
  await schema
    .createTable("earlier_terms")
    .addColumn("license_id", "text", (column) => column.notNull())
    .addColumn("replaced_at", "bigint", (column) => column.notNull())
    .addColumn("terms", "text", (column) => column.notNull())
    .addPrimaryKeyConstraint("earlier_terms_key", ["license_id", "replaced_at"])
    .execute();

  // Search folds more letters now, and has terms for tokens that hide keys.
  await sql`delete from search_terms`.execute(store.db);
  await fillLicenses(store);
  await fillMachines(store);
  await sql`create index licenses_by_next_end on licenses (status, next_end, id)`.execute(store.db);
  await sql`create index licenses_with_package_ends on licenses (id) where next_end is null or next_end < expiry_date`.execute(
    store.db,
  );
  await sql`create index machines_by_parts on machines (license_id, physical_parts) where physical_parts is not null`.execute(
    store.db,
  );
};

async function* batchesOf<Row extends { id: string }>(
  { db }: Store,
  table: string,
  columns: string[],
): AsyncGenerator<Row[]> {
  const names = sql.join(["id", ...columns].map((name) => sql.ref(name)));
  for (let after: string | undefined = ""; after !== undefined; ) {
    const { rows }: { rows: Row[] } =
      await sql<Row>`select ${names} from ${sql.table(table)} where id > ${after} order by id limit ${ROWS_AT_ONCE}`.execute(
        db,
      );
    if (rows.length > 0) yield rows;
    after = rows.at(-1)?.id;
  }
}

async function fillColumn(
  { db }: Store,
  table: string,
  column: string,
  values: [id: string, value: string | undefined][],
): Promise<void> {
  const rows = values.flatMap(([id, value]) => (value === undefined ? [] : [sql`(${id}, ${value})`]));
  if (rows.length === 0) return;
  await sql`with given (given_id, value) as (values ${sql.join(rows)})
    update ${sql.table(table)} set ${sql.ref(column)} = value from given where id = given_id`.execute(db);
}

async function fillLicenses(store: Store): Promise<void> {
  type Row = { id: string; customer: string; license_key: string; expiry_date: string; conditions: string };
  const firstEnd = ({ expiry_date, conditions }: Row): string | undefined =>
    [expiry_date, ...Object.values<string>(JSON.parse(conditions).package_expiry)].sort()[0];
  for await (const rows of batchesOf<Row>(store, "licenses", [
    "customer",
    "license_key",
    "expiry_date",
    "conditions",
  ])) {
    await replaceSearchTerms(
      store,
      [],
      rows.flatMap(({ id, customer, license_key }) => licenseSearchTerms(id, customer, [license_key])),
    );
    await fillColumn(
      store,
      "licenses",
      "next_end",
      rows.map((row) => [row.id, firstEnd(row)]),
    );
  }
}

async function fillMachines(store: Store): Promise<void> {
  type Row = { id: string; label: string | null; fingerprint: string | null };
  for await (const rows of batchesOf<Row>(store, "machines", ["label", "fingerprint"])) {
    await replaceSearchTerms(
      store,
      [],
      rows.flatMap(({ id, label }) => machineSearchTerms(id, label)),
    );
    await fillColumn(
      store,
      "machines",
      "physical_parts",
      rows.map(({ id, fingerprint }) => [id, physicalPartsOf(fingerprint ?? undefined)]),
    );
  }
}
