import { z } from "zod";
import type { JsonObject } from "../../../platform/json.ts";
import { newLicenseKey } from "../../../protocol/license-key.ts";
import { writeOperation } from "../../auth/operation.ts";
import type { Scope } from "../../auth/principals.ts";
import type { AuditEntry, Context } from "../../runtime/context.ts";
import { rescheduleSeats } from "../seats/reclaim.ts";
import { licenseFile } from "./file.ts";
import { issueInput, keyOrId, licenseKey, reason, renewInput, updateInput } from "./input.ts";
import { insertLicenses } from "./insert.ts";
import { findLicenseId, keyInUse, lockChosenKeys } from "./keys.ts";
import { inactiveError, type License } from "./license.ts";
import { changeLicense } from "./queries.ts";
import {
  amendedLicense,
  draftLicense,
  notRenewed,
  renewedLicense,
  warningsAbout,
  withNewKey,
} from "./terms.ts";
import type { IssuedLicense } from "./views.ts";
import { type ChangedLicense, changedLicense, describeLicense, issuedLicense } from "./views.ts";

function described({ clock, installation }: Context, license: License): ChangedLicense {
  const now = clock.now();
  return { ...describeLicense(license, installation.serverUrl, now), warnings: warningsAbout(license, now) };
}

function withFile(context: Context, license: License): IssuedLicense {
  const { serverUrl, keys } = context.installation;
  return { ...described(context, license), file: licenseFile(license, serverUrl, keys.signer) };
}

function auditEntry(action: string, { id, license_key }: ChangedLicense, details: JsonObject): AuditEntry {
  return { action, target: license_key, licenseId: id, details };
}

async function change(context: Context, key: string, edit: (license: License) => License): Promise<License> {
  const { before, after } = await changeLicense(context, key, (license) => {
    const edited = edit(license);
    if (license.status === "REVOKED" && edited !== license) throw inactiveError(license, context.clock.now());
    return edited;
  });
  if (after.reclaim_after_seconds !== before.reclaim_after_seconds) await rescheduleSeats(context, after);
  return after;
}

export const issueLicense = writeOperation({
  summary: "Issue a licence",
  scopes: ["licenses:write", "license-keys:read"],
  needsClock: true,
  input: issueInput,
  output: issuedLicense,
  async run(context, input) {
    if (input.license_key !== undefined) await lockChosenKeys(context);
    const license = draftLicense(input, context.clock.now());
    await insertLicenses(context, [license]);
    return withFile(context, license);
  },
  audit(_input, license) {
    const { customer, packages, max_machines, expiry_date, license_type, trial } = license;
    return auditEntry("license.issued", license, {
      customer,
      packages,
      max_machines,
      expiry_date,
      license_type,
      trial,
    });
  },
});

export const updateLicense = writeOperation({
  summary: "Change a licence's terms",
  scopes: ["licenses:write"],
  input: updateInput.extend({ key: keyOrId }),
  output: changedLicense,
  run: async (context, { key, ...input }) =>
    described(context, await change(context, key, (license) => amendedLicense(license, input))),
  audit: ({ key: _, ...details }, license) => auditEntry("license.updated", license, details),
});

export const renewLicense = writeOperation({
  summary: "Move the last day of a licence, or of some of its packages",
  scopes: ["licenses:write"],
  needsClock: true,
  input: renewInput.safeExtend({ key: keyOrId }),
  output: changedLicense,
  async run(context, { key, ...input }) {
    const renewed = await change(context, key, (license) =>
      renewedLicense(license, input, context.clock.now()),
    );
    const view = described(context, renewed);
    return { ...view, warnings: [...view.warnings, ...(input.packages ? [] : notRenewed(renewed))] };
  },
  audit(_input, license) {
    const { customer, expiry_date, package_expiry } = license;
    return auditEntry("license.renewed", license, { customer, expiry_date, package_expiry });
  },
});

export const regenerateKey = writeOperation({
  summary: "Replace a licence's key. The old key takes no new seat, and machines that hold a seat keep it",
  scopes: ["licenses:write", "license-keys:read"],
  needsClock: true,
  input: z.strictObject({
    key: keyOrId,
    new_key: licenseKey
      .optional()
      .describe(
        "By default a random one. Give one to repeat what a restore has undone, or to go back to an earlier key.",
      ),
    reason,
  }),
  output: issuedLicense,
  async run(context, { key, new_key }) {
    const license_key = new_key ?? newLicenseKey();
    if (new_key !== undefined) await lockChosenKeys(context);
    const holder = await findLicenseId(context, license_key);
    const regenerated = await change(context, key, (license) => {
      if (license_key === license.id || (holder !== undefined && holder !== license.id))
        throw keyInUse(license_key);
      return withNewKey(license, license_key);
    });
    return withFile(context, regenerated);
  },
  audit: ({ reason }, license) =>
    auditEntry("license.regenerated", license, { customer: license.customer, reason }),
});

function statusChange(status: License["status"], action: string, scope: Scope, summary: string) {
  return writeOperation({
    summary,
    scopes: [scope],
    input: z.strictObject({ key: keyOrId, reason }),
    output: changedLicense,
    run: async (context, { key }) =>
      described(
        context,
        await change(context, key, (license) =>
          license.status === status ? license : { ...license, status },
        ),
      ),
    audit: ({ reason }, license) => auditEntry(action, license, { customer: license.customer, reason }),
  });
}

export const suspendLicense = statusChange(
  "SUSPENDED",
  "license.suspended",
  "licenses:write",
  "Stop a licence until it is resumed",
);

export const resumeLicense = statusChange(
  "ACTIVE",
  "license.resumed",
  "licenses:write",
  "Let a suspended licence run again",
);

export const revokeLicense = statusChange(
  "REVOKED",
  "license.revoked",
  "licenses:revoke",
  "End a licence for good",
);
