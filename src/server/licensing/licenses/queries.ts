import { LeaseholdError } from "../../../platform/errors.ts";
import { licenseId, maskLicenseKey } from "../../../protocol/license-key.ts";
import type { Context } from "../../runtime/context.ts";
import { replaceSearchTerms, searchTerms } from "../../store/search.ts";
import type { Store } from "../../store/store.ts";
import { allKeysOf, findLicenseId, recordNewKey } from "./keys.ts";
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

export function licenseFromRow({ conditions, ...columns }: LicenseRow): License {
  return Object.assign(JSON.parse(conditions), columns);
}

export function toRow(license: License): LicenseRow {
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
export function searchTermsOf({ id, customer }: License, keys: string[]): ReturnType<typeof searchTerms> {
  const ends = keys.map(maskLicenseKey);
  return [
    ...searchTerms("license", id, customer, [...keys, ...ends]),
    ...searchTerms("license_without_key", id, customer, ends),
  ];
}

export function clearAlerts({ db }: Store, ids: string[]): Promise<{ lease: string }[]> {
  return db.deleteFrom("license_alerts").where("license_id", "in", ids).returning("lease").execute();
}
