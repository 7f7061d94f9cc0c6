import { z } from "zod";
import { dateOf } from "../../../protocol/dates.ts";
import { isLicenseId } from "../../../protocol/license-key.ts";
import { readOperation } from "../../auth/operation.ts";
import { seesKeys } from "../../auth/principals.ts";
import { newestFirst, PAGING, pageSchema, readPage } from "../../runtime/paging.ts";
import { searchFor } from "../../store/search.ts";
import type { SortOrder } from "../../store/store.ts";
import { refusalsOfLicense } from "../machines/refusals.ts";
import { transfersUsed } from "../seats/transfers.ts";
import { listAlerts } from "./alerts.ts";
import { licenseFile } from "./file.ts";
import { date, flag, keyOrId, searchText } from "./input.ts";
import { findLicenseId } from "./keys.ts";
import { inactiveError } from "./license.ts";
import { licenseFromRow, requireLicense } from "./queries.ts";
import {
  describeLicense,
  iso,
  licenseAlert,
  licenseDetail,
  licenseFileView,
  licenseStatus,
  licenseView,
} from "./views.ts";

const BY_END: SortOrder = { by: "expiry_date", type: "string", id: "licenses.id", direction: "asc" };
const BY_NEXT_END: SortOrder = { ...BY_END, by: "next_end" };

export const listLicenses = readOperation({
  summary: "List licences: newest first, by end date within a status, or by match",
  scopes: ["licenses:read"],
  input: z.strictObject({
    ...PAGING,
    search: searchText.describe(
      "An id, the start of a key, or the starts of words of a customer's name, in any order.",
    ),
    status: licenseStatus.optional(),
    expires_by: date
      .optional()
      .describe("A package of it ends on or before this day. `status` defaults to ACTIVE."),
  }),
  output: pageSchema(licenseView),
  async run(context, { search, expires_by, status = expires_by && "ACTIVE", ...paging }, principal) {
    const { db, clock, installation } = context;
    const now = clock.now();
    let query = db.selectFrom("licenses").selectAll("licenses");
    const today = dateOf(now);
    if (status) query = query.where("status", "=", status === "EXPIRED" ? "ACTIVE" : status);
    if (status === "EXPIRED") query = query.where("expiry_date", "<", today);
    if (expires_by) query = query.where("next_end", "<=", expires_by);
    const from = status === "ACTIVE" ? today : undefined;
    let order = status ? { ...(expires_by ? BY_NEXT_END : BY_END), from } : newestFirst("licenses");
    const exact = search && isLicenseId(search) && (await findLicenseId(context, search));
    if (exact) query = query.where("id", "=", exact);
    else if (search) {
      const found = searchFor(seesKeys(principal) ? "license" : "license_without_key", search);
      query = query.innerJoin("search_terms", "search_terms.id", "licenses.id").where(found.matches);
      if (from) query = query.where("expiry_date", ">=", from);
      order = found.order;
    }
    const { items, next } = await readPage(query, order, paging);
    return {
      items: items.map((row) => describeLicense(licenseFromRow(row), installation.serverUrl, now)),
      next,
    };
  },
});

export const showLicense = readOperation({
  summary: "Show a licence, with the machines that it has turned away",
  scopes: ["licenses:read"],
  input: z.strictObject({ key: keyOrId }),
  output: licenseDetail,
  async run(context, { key }) {
    const license = await requireLicense(context, key);
    const refusals = await refusalsOfLicense(context, license.id);
    return {
      ...describeLicense(license, context.installation.serverUrl, context.clock.now()),
      transfers_used: await transfersUsed(context, license.id),
      refusals: refusals.map((refusal) => ({ ...refusal, at: iso(refusal.at) })),
      alerts: await listAlerts(context, license.id),
    };
  },
});

export const downloadLicense = readOperation({
  summary: "Sign the licence's file again, with its present terms",
  scopes: ["licenses:read", "license-keys:read"],
  input: z.strictObject({
    key: keyOrId,
    sentinel: flag.describe("Sign with the one key that Sentinel clients know."),
  }),
  output: licenseFileView,
  async run(context, { key, sentinel }) {
    const license = await requireLicense(context, key);
    // A hardware-bound file works without the server, so this is the only place to stop it.
    const withheld = license.hardware_fingerprint && license.status !== "ACTIVE";
    if (withheld) throw inactiveError(license, context.clock.now());
    await context.audit({ action: "license.downloaded", target: license.license_key, licenseId: license.id });
    const { serverUrl, keys } = context.installation;
    const signer = sentinel ? keys.sentinelSigner : keys.fileSigner(license.hardware_fingerprint);
    return { file: licenseFile(license, serverUrl, signer) };
  },
});

export const listLicenseAlerts = readOperation({
  summary: "List the licences, and changes to licences, that a restored server has lost",
  scopes: ["licenses:read"],
  input: z.strictObject({}),
  output: z.object({ items: z.array(licenseAlert) }),
  run: async (context) => ({ items: await listAlerts(context) }),
});
