/** Fills a server with copies of one real machine in its steady state. */
import { createECDH, createPrivateKey, type KeyObject } from "node:crypto";
import { type RawBuilder, sql } from "kysely";
import type { DrmRequest } from "../../src/protocol/drm.ts";
import { publicKeyPem } from "../../src/protocol/keys.ts";
import type { Vendor } from "../../src/protocol/vendor.ts";
import type { ServerNode } from "../../src/server/app/node.ts";
import { issueInput } from "../../src/server/licensing/licenses/input.ts";
import { insertLicenses } from "../../src/server/licensing/licenses/insert.ts";
import { draftLicense } from "../../src/server/licensing/licenses/terms.ts";
import { packKey } from "../../src/server/licensing/machines/public-key.ts";
import type { Context } from "../../src/server/runtime/context.ts";
import { FakeClock } from "../../test/support/fake-clock.ts";
import { Machine } from "../../test/support/machine.ts";

const SEATS = 25;
const FIRST = 10_000_000;
const ID_TAIL = "-5c1e-4b7a-9d3f-2a6e8c4b1f70";

export interface MachineKey {
  key: KeyObject;
  pem: string;
  packed: string;
}

export interface Fleet {
  size: number;
  /** What the real agent last sent, with the token and lease that it was then given. */
  request: DrmRequest;
  licenses: { id: string; license_key: string }[];
}

export const machineId = (n: number) => `${FIRST + n}${ID_TAIL}`;
export const licenseOf = ({ licenses }: Fleet, n: number) => licenses[Math.floor(n / SEATS)];

export function makeKeys(count: number): MachineKey[] {
  return Array.from({ length: count }, () => {
    // Node 20 can deadlock when it exports a key from generateKeyPairSync as a JWK.
    const pair = createECDH("prime256v1");
    const point = pair.generateKeys();
    const parts = [point.subarray(1, 33), point.subarray(33), pair.getPrivateKey()];
    const [x, y, d] = parts.map((part) => part.toString("base64url"));
    const key = createPrivateKey({ format: "jwk", key: { kty: "EC", crv: "P-256", x, y, d } });
    return { key, packed: packKey(key), pem: publicKeyPem(key) };
  });
}

/** Machine `n` has the key `n % keys.length`. */
export async function seed(
  node: ServerNode,
  vendor: Vendor,
  size: number,
  keys: MachineKey[],
): Promise<Fleet> {
  const request = await runOneMachine(node, vendor);
  const licenses = Array.from({ length: size / SEATS }, (_, n) => {
    const terms = { customer: `Customer ${n} Ltd`, packages: ["pro"], max_machines: SEATS };
    return { ...draftLicense(issueInput.parse(terms), Date.now() + n), seats_used: SEATS };
  });
  await node.context.forWorkload("maintenance").transaction(async (context) => {
    await insertLicenses(context, licenses);
    await numbered(
      context,
      "seed_licenses",
      licenses.map(({ id }) => id),
    );
    await numbered(
      context,
      "seed_keys",
      keys.map(({ packed }) => packed),
    );
    const restore = context.engine === "postgres" ? await suspendChecks(context) : [];
    await copyMachine(context, request.machine_id, size, keys.length);
    for (const statement of restore) await sql.raw(statement).execute(context.db);
  });
  return { size, request, licenses };
}

async function runOneMachine({ admin, transport }: ServerNode, vendor: Vendor): Promise<DrmRequest> {
  const terms = { customer: "Template", packages: ["pro"] };
  const { license_key } = await admin<{ license_key: string }>("POST", "/licenses", terms);
  const machine = new Machine({ vendor, transport, clock: new FakeClock(Date.now()) });
  await machine.start({ key: license_key });
  for (let sync = 0; sync < 3; sync++) await machine.ask("sync");
  let body = "";
  machine.transport = async (request) => {
    body = request.body ?? "";
    throw new Error("This request is kept for the copies.");
  };
  await machine.ask("sync").catch(() => undefined);
  await machine.stop();
  return JSON.parse(body);
}

/** PostgreSQL checks and indexes a table far faster at once than row by row. Returns what puts them back. */
async function suspendChecks({ db }: Context): Promise<string[]> {
  const { rows } = await sql<{ undo: string; redo: string }>`
    select format('alter table %s drop constraint %I', conrelid::regclass, conname) as undo,
      format('alter table %s add constraint %I %s', conrelid::regclass, conname, pg_get_constraintdef(oid)) as redo
    from pg_constraint
    where conrelid = 'search_terms'::regclass or (conrelid = 'machines'::regclass and contype = 'f')
    union all
    select format('drop index %s', indexrelid::regclass), pg_get_indexdef(indexrelid)
    from pg_index where indrelid = 'machines'::regclass and not indisunique`.execute(db);
  for (const { undo } of rows) await sql.raw(undo).execute(db);
  return rows.map(({ redo }) => redo);
}

async function numbered({ db }: Context, table: string, values: string[]): Promise<void> {
  await sql`create temporary table ${sql.table(table)} (n integer primary key, value text)`.execute(db);
  for (let start = 0; start < values.length; start += 5000) {
    const rows = values.slice(start, start + 5000).map((value, index) => ({ n: start + index, value }));
    await db.withTables<Record<string, (typeof rows)[0]>>().insertInto(table).values(rows).execute();
  }
}

async function copyMachine({ db }: Context, id: string, size: number, keyCount: number): Promise<void> {
  const template = await db.selectFrom("machines").selectAll().where("id", "=", id).executeTakeFirstOrThrow();
  const numbers = sql`with recursive numbers(i) as (select 0 union all select i + 1 from numbers where i < ${sql.lit(size - 1)})`;
  const digits = sql`cast(${sql.lit(FIRST)} + i as text)`;
  const own: Record<string, RawBuilder<unknown>> = {
    id: sql`${digits} || ${sql.lit(ID_TAIL)}`,
    label: sql`'till' || ${digits}`,
    created_at: sql`${sql.lit(template.created_at - size)} + i`,
    license_id: sql`(select value from seed_licenses where n = i / ${sql.lit(SEATS)})`,
    public_key: sql`(select value from seed_keys where n = i % ${sql.lit(keyCount)})`,
  };
  const columns = Object.entries(template);
  const values = columns.map(([name, value]) => own[name] ?? sql.lit(value));
  await sql`${numbers} insert into machines (${sql.join(columns.map(([name]) => sql.ref(name)))})
    select ${sql.join(values)} from numbers`.execute(db);
  for (const term of [own.label, sql`${digits} || ${sql.lit(ID_TAIL.replaceAll("-", ""))}`]) {
    await sql`${numbers} insert into search_terms (kind, term, id, shared)
      select 'machine', ${term}, ${own.id}, 0 from numbers`.execute(db);
  }
}
