import { isDeepStrictEqual } from "node:util";
import { sql } from "kysely";
import { MINUTE } from "../../../platform/duration.ts";
import { LeaseholdError } from "../../../platform/errors.ts";
import { dateOf } from "../../../protocol/dates.ts";
import type { Lease } from "../../../protocol/lease.ts";
import { licenseId } from "../../../protocol/license-key.ts";
import type { Context, Job } from "../../runtime/context.ts";
import { licenseSearchTerms, replaceSearchTerms, type SearchTerm } from "../../store/search.ts";
import type { Store } from "../../store/store.ts";
import { nextEndOf } from "./dates.ts";
import { saveEarlierTerms } from "./earlier-terms.ts";
import { allKeysOf, findLicenseId, recordNewKey } from "./keys.ts";
import type { Conditions, License } from "./license.ts";
import { termsOf } from "./license.ts";
import { overrideReservations } from "./reserved-keys.ts";

export interface LicenseRow extends Omit<License, keyof Conditions> {
  /** JSON. */
  conditions: string;
  /** What `nextEndOf` gave when the row was written. A job moves it on. Null in a row that an older node wrote. */
  next_end: string | null;
}

declare module "../../store/store.ts" {
  interface Tables {
    licenses: LicenseRow;
  }
}

export function licenseFromRow({
  conditions,
  next_end: _,
  ...columns
}: Omit<LicenseRow, "next_end"> & { next_end?: unknown }): License {
  return Object.assign(JSON.parse(conditions), columns);
}

export function toRow(license: License): LicenseRow {
  const { id, license_key, customer, status, expiry_date, ...others } = license;
  const { max_machines, seats_used, created_at, updated_at, ...conditions } = others;
  const columns = { id, license_key, customer, status, expiry_date, max_machines, seats_used };
  const next_end = nextEndOf(license, dateOf(updated_at));
  return { ...columns, created_at, updated_at, next_end, conditions: JSON.stringify(conditions) };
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

export async function findLicenses({ db }: Store, ids: string[]): Promise<Map<string, License>> {
  const rows = await db.selectFrom("licenses").selectAll().where("id", "in", ids).execute();
  return new Map(rows.map((row) => [row.id, licenseFromRow(row)]));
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

/**
 * Applies a vendor's change under the licence's lock. If it changes nothing, nothing is written and `after` is
 * `before`, unless `always` is set or the write ends a needless alert.
 */
export async function changeLicense(
  context: Context,
  keyOrId: string,
  change: (license: License) => License,
  { always = false } = {},
): Promise<{ before: License; after: License }> {
  const found = await findLicenseId(context, keyOrId);
  const [before] = found === undefined ? [] : await lockLicenses(context, [found]);
  if (!before) throw unknownLicense();
  const changed = change(before);
  const isSame = isDeepStrictEqual(asStored(changed), asStored(before));
  if (isSame && !always && !(await hasAlertWithSameTerms(context, before))) return { before, after: before };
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
  await saveEarlierTerms(context, before, after);

  const isNewKey = after.license_key !== before.license_key;
  if (isNewKey) await overrideReservations(context, [after.license_key]);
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

const asStored = (value: object): unknown => JSON.parse(JSON.stringify(value));

/** A restore may have lost only changes that cancel out, such as a suspension and its end. There is then nothing to repeat. */
async function hasAlertWithSameTerms({ db }: Store, license: License): Promise<boolean> {
  const alert = await db
    .selectFrom("license_alerts")
    .select("lease")
    .where("license_id", "=", license.id)
    .executeTakeFirst();
  return (
    alert !== undefined &&
    isDeepStrictEqual(termsOf(JSON.parse(alert.lease) as Lease), asStored(termsOf(license)))
  );
}

export function searchTermsOf({ id, customer }: License, keys: string[]): SearchTerm[] {
  return licenseSearchTerms(id, customer, keys);
}

export function clearAlerts({ db }: Store, ids: string[]): Promise<{ lease: string }[]> {
  return db.deleteFrom("license_alerts").where("license_id", "in", ids).returning("lease").execute();
}

/** Moves `next_end` on once a package has ended, so that lists go by the next one. */
export const nextEndJob: Job = {
  name: "next-package-end",
  every: MINUTE,
  async run({ db, clock }, signal) {
    const today = dateOf(clock.now());
    // The conditions are those of a partial index.
    const outdated = db
      .selectFrom("licenses")
      .selectAll()
      .where(
        sql<boolean>`(next_end is null or next_end < expiry_date) and coalesce(next_end, '') < ${today}`,
      );
    for (const row of await outdated.limit(1000).execute()) {
      if (signal.aborted) return;
      await db
        .updateTable("licenses")
        .set({ next_end: nextEndOf(licenseFromRow(row), today) })
        .where("id", "=", row.id)
        .where("updated_at", "=", row.updated_at)
        .execute();
    }
  },
};
