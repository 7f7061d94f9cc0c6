/** The schemas of what a vendor can send about a licence. */
import { z } from "zod";
import { isDate } from "../../../protocol/dates.ts";
import { normalizeFingerprint } from "../../../protocol/fingerprint.ts";
import { normalizeLicenseKey } from "../../../protocol/license-key.ts";
import { isPackageName } from "../../../protocol/terms.ts";

const CENTURY_SECONDS = 36_600 * 86_400;

function normalized(normalize: (text: string) => string | undefined, complaint: string) {
  return z
    .string()
    .refine((text) => normalize(text) !== undefined, complaint)
    .overwrite((text) => normalize(text) ?? text);
}

const name = z
  .string()
  .trim()
  .min(1)
  .max(200)
  .refine((text) => !/[\p{Cc}\p{Cs}]/u.test(text), "must be one line of text");
export const date = z.string().refine(isDate, "must be a date, written YYYY-MM-DD");
const packageName = z.string().refine(isPackageName, "must be letters, digits and ._:@+- only, up to 128");
const packages = z.array(packageName).max(200);
const features = z.record(z.string().min(1).max(128), z.unknown());
const days = z.int().min(1).max(36_600);

export const seconds = z.int().min(1).max(CENTURY_SECONDS);
/** In a URL, dots alone would name another route. */
export const newKey = normalized(normalizeLicenseKey, "must be a licence key").refine(
  (key) => !/^\.+$/.test(key),
  "must be more than dots",
);
export const ifUpdatedAt = z.iso
  .datetime()
  .optional()
  .describe(
    "The licence's `updated_at` as the caller saw it. If it has changed since, nothing is done: `CONFLICT`.",
  );
export const keyOrId = normalized(normalizeLicenseKey, "must be a licence key or id").describe(
  "The licence's id, its key, or a key that it had before.",
);

const adjustable = z.strictObject({
  customer: name,
  max_machines: z.int().min(1).max(100_000_000),
  expiry_date: date,
  features,
  heartbeat_interval_seconds: seconds,
  grace_seconds: z.int().min(0).max(CENTURY_SECONDS),
  offline_policy: z.enum(["window", "budget"]),
  hardware_fingerprint: normalized(normalizeFingerprint, "must be what `leasehold agent fingerprint` prints"),
  trial: z.boolean(),
  trial_days: days.nullable(),
  reclaim_after_seconds: seconds.nullable(),
  on_copy: z.enum(["flag", "refuse"]),
  transfers_per_year: z.int().min(0).max(10_000),
});

export const issueInput = adjustable.partial().extend({
  customer: name,
  packages: packages.min(1),
  license_key: newKey.optional(),
  org_id: name.optional(),
  software_id: name.optional(),
});

/**
 * With `add_packages` and no `package_dates`, `expiry_date` is the last day of those packages alone. `features` are
 * merged in. Null sets a number back to its default.
 */
export const updateInput = adjustable
  .extend({
    max_machines: adjustable.shape.max_machines.nullable(),
    heartbeat_interval_seconds: adjustable.shape.heartbeat_interval_seconds.nullable(),
    grace_seconds: adjustable.shape.grace_seconds.nullable(),
    transfers_per_year: adjustable.shape.transfers_per_year.nullable(),
    package_dates: z
      .record(packageName, date.nullable())
      .describe("A last day for each package named. With null, it follows the licence's term."),
    add_packages: packages,
    remove_packages: packages,
    remove_features: z.array(z.string()).max(200),
  })
  .partial();

export const renewInput = z
  .strictObject({ expiry_date: date, days, packages })
  .partial()
  .refine(
    (input) => (input.expiry_date === undefined) !== (input.days === undefined),
    "needs either expiry_date or days",
  );

export const reason = name.optional().describe("For the audit trail.");
export const searchText = z.string().trim().max(200).optional();
export const flag = z.stringbool().optional();

export type IssueInput = z.infer<typeof issueInput>;
export type UpdateInput = z.infer<typeof updateInput>;
export type RenewInput = z.infer<typeof renewInput>;
