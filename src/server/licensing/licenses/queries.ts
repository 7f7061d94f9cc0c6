import { LeaseholdError } from "../../../platform/errors.ts";
import { licenseId, maskLicenseKey } from "../../../protocol/license-key.ts";
import type { Context } from "../../runtime/context.ts";
import { replaceSearchTerms, searchTerms } from "../../store/search.ts";
import type { Store } from "../../store/store.ts";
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
const ROWS_AT_ONCE = 400;

export function licenseFromRow({ conditions, ...columns }: LicenseRow): License {
  return Object.assign(JSON.parse(conditions), columns);
}

function toRow(license: License): LicenseRow {
  const { id, license_key, customer, status, expiry_date, ...others } = license;
  const { max_machines, seats_used, created_at, updated_at, ...conditions } = others;
  const columns = { id, license_key, customer, status, expiry_date, max_machines, seats_used };
  return { ...columns, created_at, updated_at, conditions: JSON.stringify(conditions) };
}

function searchTermsOf({ id, customer, license_key }: License): ReturnType<typeof searchTerms> {
  // A machine's log shows only the end of its key.
  return searchTerms("license", id, customer, [license_key, maskLicenseKey(license_key)]);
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

/** Whatever changes a licence or its seats holds its lock. One order of locking rules out a deadlock. */
export async function lockLicenses({ db }: Store, ids: string[]): Promise<License[]> {
  const query = db.selectFrom("licenses").selectAll().where("id", "in", ids).orderBy("id");
  return (await query.forNoKeyUpdate().execute()).map(licenseFromRow);
}

/** `key` is normalized. */
export async function requireLicense(store: Store, key: string): Promise<License> {
  const license = await findLicense(store, licenseId(key));
  if (!license) throw unknownLicense();
  return license;
}

/** Stores drafted licences in the caller's transaction. Auditing them is left to the caller. */
export async function insertLicenses(context: Context, licenses: License[]): Promise<void> {
  for (let start = 0; start < licenses.length; start += ROWS_AT_ONCE) {
    const batch = licenses.slice(start, start + ROWS_AT_ONCE);
    const inserted = await context.db
      .insertInto("licenses")
      .values(batch.map(toRow))
      .onConflict((conflict) => conflict.doNothing())
      .returning("id")
      .execute();
    const fresh = new Set(inserted.map(({ id }) => id));
    const taken = batch.find(({ id }) => !fresh.delete(id));
    if (taken) {
      const message = `The licence ${maskLicenseKey(taken.license_key)} has been issued already.`;
      throw new LeaseholdError("LICENSE_EXISTS", message, { remedy: "Update it, or use another key." });
    }
    await replaceSearchTerms(context, [], batch.flatMap(searchTermsOf));
    await clearAlerts(context, batch);
  }
}

/** Applies a vendor's change under the licence's lock. */
export async function changeLicense(
  context: Context,
  key: string,
  change: (license: License) => License,
): Promise<{ before: License; after: License }> {
  const [before] = await lockLicenses(context, [licenseId(key)]);
  if (!before) throw unknownLicense();
  const changed = change(before);
  const [shown] = await clearAlerts(context, [before]);
  // Machines take an answer that is older than their lease for a restored backup's, and ignore it.
  const newest = Math.max(before.updated_at, shown ? Date.parse(JSON.parse(shown.lease).updated_at) : 0);
  const after = { ...changed, updated_at: Math.max(context.clock.now(), newest + 1) };
  const { id, license_key: _, ...columns } = toRow(after);
  await context.db.updateTable("licenses").set(columns).where("id", "=", id).execute();
  if (after.customer !== before.customer)
    await replaceSearchTerms(context, searchTermsOf(before), searchTermsOf(after));
  return { before, after };
}

function clearAlerts({ db }: Store, licenses: License[]): Promise<{ lease: string }[]> {
  const ids = licenses.map(({ id }) => id);
  return db.deleteFrom("license_alerts").where("license_id", "in", ids).returning("lease").execute();
}
