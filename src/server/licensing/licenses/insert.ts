import { isLicenseId } from "../../../protocol/license-key.ts";
import type { Context } from "../../runtime/context.ts";
import { replaceSearchTerms } from "../../store/search.ts";
import type { Store } from "../../store/store.ts";
import { keyInUse, regeneratedLicenseIds } from "./keys.ts";
import type { License } from "./license.ts";
import { clearAlerts, searchTermsOf, toRow } from "./queries.ts";

/** With their search terms, these stay within both engines' limits on a statement's parameters. */
const ROWS_AT_ONCE = 250;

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
