import { LeaseholdError } from "../../../platform/errors.ts";
import { isLicenseId, licenseId, maskLicenseKey } from "../../../protocol/license-key.ts";
import type { Context } from "../../runtime/context.ts";
import { replaceSearchTerms, searchTerms } from "../../store/search.ts";
import type { Store } from "../../store/store.ts";
import { allKeysOf, findLicenseId, keyInUse, recordNewKey, regeneratedLicenseIds } from "./keys.ts";
import type { Conditions, License } from "./license.ts";

export interface LicenseRow extends Omit<License, keyof Conditions> {
  /** JSON. */
  conditions: string;
}

declare module "../../store/store.ts" {
  interface Tables {
    licenses: LicenseRow;
  }
}

/** With their search terms, these stay within both engines' limits on a statement's parameters. */
const ROWS_AT_ONCE = 250;

export function licenseFromRow({ conditions, ...columns }: LicenseRow): License {
  return Object.assign(JSON.parse(conditions), columns);
}

function toRow(license: License): LicenseRow {
  const { id, license_key, customer, status, expiry_date, ...others } = license;
  const { max_machines, seats_used, created_at, updated_at, ...conditions } = others;
  const columns = { id, license_key, customer, status, expiry_date, max_machines, seats_used };
  return { ...columns, created_at, updated_at, conditions: JSON.stringify(conditions) };
}

export function unknownLicense(): LeaseholdError {
  return new LeaseholdError("UNKNOWN_LICENSE", "The server has no licence with that key.", {
    remedy: "Check the key for a typing error, and that it is this vendor's.",
  });
}

export async function findLicense({ db }: Store, id: string): Promise<License | undefined> {
  const row = await db.selectFrom("licenses").selectAll().where("id", "=", id).executeTakeFirst();
  return row && licenseFromRow(row);
}

/** Any change to a licence or its seats holds this lock. Licences are locked in the order of their ids, to prevent deadlocks. */
export async function lockLicenses({ db }: Store, ids: string[]): Promise<License[]> {
  const query = db.selectFrom("licenses").selectAll().where("id", "in", ids).orderBy("id");
  return (await query.forNoKeyUpdate().execute()).map(licenseFromRow);
}

/** Stores new licences in the caller's transaction. The caller writes their audit records. */
export async function insertLicenses(context: Context, licenses: License[]): Promise<void> {
  for (let start = 0; start < licenses.length; start += ROWS_AT_ONCE) {
    const batch = licenses.slice(start, start + ROWS_AT_ONCE);
    await refuseKeysInUse(
      context,
      batch.map(({ license_key }) => license_key),
    );
    const inserted = await context.db
      .insertInto("licenses")
      .values(batch.map(toRow))
      .onConflict((conflict) => conflict.doNothing())
      .returning("id")
      .execute();
    const fresh = new Set(inserted.map(({ id }) => id));
    const taken = batch.find(({ id }) => !fresh.delete(id));
    if (taken) throw keyInUse(taken.license_key);
    await replaceSearchTerms(
      context,
      [],
      batch.flatMap((license) => searchTermsOf(license, [license.license_key])),
    );
    await clearAlerts(
      context,
      batch.map(({ id }) => id),
    );
  }
}

/** Refuses what the primary key does not: a key of a regenerated licence, or one that equals a licence's id. */
async function refuseKeysInUse(store: Store, keys: string[]): Promise<void> {
  const [regenerated] = (await regeneratedLicenseIds(store, keys)).keys();
  if (regenerated !== undefined) throw keyInUse(regenerated);
  const likeIds = keys.filter(isLicenseId);
  if (likeIds.length === 0) return;
  const clash = await store.db
    .selectFrom("licenses")
    .select("id")
    .where("id", "in", likeIds)
    .executeTakeFirst();
  if (clash) throw keyInUse(clash.id);
}

/** `keyOrId` is normalized. */
export async function requireLicense(store: Store, keyOrId: string): Promise<License> {
  const id = await findLicenseId(store, keyOrId);
  const license = id !== undefined && (await findLicense(store, id));
  if (!license) throw unknownLicense();
  return license;
}

/** Applies a vendor's change under the licence's lock. */
export async function changeLicense(
  context: Context,
  keyOrId: string,
  change: (license: License) => License,
): Promise<{ before: License; after: License }> {
  const found = await findLicenseId(context, keyOrId);
  const [before] = found === undefined ? [] : await lockLicenses(context, [found]);
  if (!before) throw unknownLicense();
  const changed = change(before);
  // If a restore lost this key, the alert about it is stored under the key's hash.
  const shown = await clearAlerts(context, [before.id, licenseId(changed.license_key)]);
  // A machine ignores an answer that is older than its lease, so the time must pass that of any lease it has shown.
  const newest = Math.max(
    before.updated_at,
    ...shown.map(({ lease }) => Date.parse(JSON.parse(lease).updated_at)),
  );
  const after = { ...changed, updated_at: Math.max(context.clock.now(), newest + 1) };
  const { id, ...columns } = toRow(after);
  await context.db.updateTable("licenses").set(columns).where("id", "=", id).execute();

  const isNewKey = after.license_key !== before.license_key;
  if (isNewKey || after.customer !== before.customer) {
    const keys = await allKeysOf(context, before);
    await replaceSearchTerms(
      context,
      searchTermsOf(before, keys),
      searchTermsOf(after, [...keys, after.license_key]),
    );
  }
  if (isNewKey) await recordNewKey(context, before, after.license_key, context.clock.now());
  return { before, after };
}

/** Earlier keys stay searchable, because machines still hold them. A machine's log shows only the end of its key. */
function searchTermsOf({ id, customer }: License, keys: string[]): ReturnType<typeof searchTerms> {
  const ends = keys.map(maskLicenseKey);
  return [
    ...searchTerms("license", id, customer, [...keys, ...ends]),
    ...searchTerms("license_without_key", id, customer, ends),
  ];
}

function clearAlerts({ db }: Store, ids: string[]): Promise<{ lease: string }[]> {
  return db.deleteFrom("license_alerts").where("license_id", "in", ids).returning("lease").execute();
}
