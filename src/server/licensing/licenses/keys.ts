/**
 * A licence's id is the hash of its first key, and never changes. Its key can be regenerated. The table `license_keys`
 * then leads from the hash of each key that it has had to the id. Other licences have no rows there.
 */

import { type Expression, sql } from "kysely";
import { LeaseholdError } from "../../../platform/errors.ts";
import { isLicenseId, licenseId, maskLicenseKey } from "../../../protocol/license-key.ts";
import type { Store, Tables } from "../../store/store.ts";
import { lockName } from "../../store/store.ts";
import type { License } from "./license.ts";

declare module "../../store/store.ts" {
  interface Tables {
    license_keys: {
      /** What `licenseId` gives for the key. A machine that holds the key expects this in its lease. */
      key_id: string;
      license_id: string;
      license_key: string;
      /** Null for the current key. */
      replaced_at: number | null;
    };
  }
}

/** The id of the licence that has, or had, the key with this hash. The licence may not exist. */
export function idForKey(keyId: string | Expression<string>): Expression<string> {
  return sql`coalesce((select license_id from license_keys where key_id = ${keyId}), ${keyId})`;
}

/** Finds a licence's id from its key, from a key that it had before, or from the id itself. */
export async function findLicenseId({ db }: Store, keyOrId: string): Promise<string | undefined> {
  const licenses = db.selectFrom("licenses").select("id");
  // The key is tried first, because a key from another issuer may look like an id.
  const byKey = await licenses.where("id", "=", idForKey(licenseId(keyOrId))).executeTakeFirst();
  const id = keyOrId.toLowerCase();
  if (byKey || !isLicenseId(id)) return byKey?.id;
  return (await licenses.where("id", "=", id).executeTakeFirst())?.id;
}

/** For each of these keys that belongs to a regenerated licence, that licence's id. */
export async function regeneratedLicenseIds({ db }: Store, keys: string[]): Promise<Map<string, string>> {
  const rows = await db
    .selectFrom("license_keys")
    .selectAll()
    .where("key_id", "in", keys.map(licenseId))
    .execute();
  return new Map(rows.map(({ license_key, license_id }) => [license_key, license_id]));
}

/** Every key that the licence has had, the current one included. */
export async function allKeysOf({ db }: Store, { id, license_key }: License): Promise<string[]> {
  const rows = await db
    .selectFrom("license_keys")
    .select("license_key")
    .where("license_id", "=", id)
    .execute();
  return rows.length === 0 ? [license_key] : rows.map((row) => row.license_key);
}

/** When this key of the licence was replaced. Undefined if it is the current one. */
export async function keyReplacedAt(
  { db }: Store,
  license: License,
  key: string,
): Promise<number | undefined> {
  if (key === license.license_key) return undefined;
  const query = db.selectFrom("license_keys").select("replaced_at").where("key_id", "=", licenseId(key));
  return (await query.executeTakeFirst())?.replaced_at ?? 0;
}

/** Records that a locked licence's key is replaced by `next`, which may be one that it had before. */
export async function recordNewKey(
  { db }: Store,
  license: License,
  next: string,
  now: number,
): Promise<void> {
  const row = (license_key: string, replaced_at: number | null): Tables["license_keys"] => ({
    key_id: licenseId(license_key),
    license_id: license.id,
    license_key,
    replaced_at,
  });
  await db
    .insertInto("license_keys")
    .values([row(license.license_key, now), row(next, null)])
    .onConflict((conflict) =>
      conflict.column("key_id").doUpdateSet(({ ref }) => ({ replaced_at: ref("excluded.replaced_at") })),
    )
    .execute();
}

/** Held while a key that someone chose is checked and stored, so that two licences cannot both take it. */
export function lockChosenKeys(store: Store): Promise<void> {
  return lockName(store, "license import");
}

export function keyInUse(key: string): LeaseholdError {
  return new LeaseholdError("LICENSE_EXISTS", `The licence ${maskLicenseKey(key)} has been issued already.`, {
    remedy: "Update it, or use another key.",
  });
}
