import { z } from "zod";
import { writeOperation } from "../../auth/operation.ts";
import type { Scope } from "../../auth/principals.ts";
import type { Context } from "../../runtime/context.ts";
import { rescheduleSeats } from "../seats/reclaim.ts";
import { licenseFile } from "./file.ts";
import { issueInput, licenseKey, reason, renewInput, updateInput } from "./input.ts";
import { inactiveError, type License } from "./license.ts";
import { changeLicense, insertLicenses } from "./queries.ts";
import { amendedLicense, draftLicense, notRenewed, renewedLicense, warningsAbout } from "./terms.ts";
import { type ChangedLicense, changedLicense, describeLicense, issuedLicense } from "./views.ts";

function described({ clock, installation }: Context, license: License): ChangedLicense {
  const now = clock.now();
  return { ...describeLicense(license, installation.serverUrl, now), warnings: warningsAbout(license, now) };
}

async function change(
  context: Context,
  key: string,
  edit: (license: License) => License,
): Promise<ChangedLicense> {
  const { before, after } = await changeLicense(context, key, (license) => {
    const edited = edit(license);
    if (license.status === "REVOKED" && edited !== license) throw inactiveError(license, context.clock.now());
    return edited;
  });
  if (after.reclaim_after_seconds !== before.reclaim_after_seconds) await rescheduleSeats(context, after);
  return described(context, after);
}

export const issueLicense = writeOperation({
  summary: "Issue a licence",
  scopes: ["licenses:write", "license-keys:read"],
  needsClock: true,
  input: issueInput,
  output: issuedLicense,
  async run(context, input) {
    const license = draftLicense(input, context.clock.now());
    await insertLicenses(context, [license]);
    const { serverUrl, keys } = context.installation;
    return { ...described(context, license), file: licenseFile(license, serverUrl, keys.signer) };
  },
  audit: (_input, { license_key, customer, packages, max_machines, expiry_date, license_type, trial }) => ({
    action: "license.issued",
    target: license_key,
    details: { customer, packages, max_machines, expiry_date, license_type, trial },
  }),
});

export const updateLicense = writeOperation({
  summary: "Change a licence's terms",
  scopes: ["licenses:write"],
  input: updateInput.extend({ key: licenseKey }),
  output: changedLicense,
  run: (context, { key, ...input }) => change(context, key, (license) => amendedLicense(license, input)),
  audit: ({ key, ...details }) => ({ action: "license.updated", target: key, details }),
});

export const renewLicense = writeOperation({
  summary: "Move the last day of a licence, or of some of its packages",
  scopes: ["licenses:write"],
  needsClock: true,
  input: renewInput.safeExtend({ key: licenseKey }),
  output: changedLicense,
  async run(context, { key, ...input }) {
    const renewed = await change(context, key, (license) =>
      renewedLicense(license, input, context.clock.now()),
    );
    return { ...renewed, warnings: [...renewed.warnings, ...(input.packages ? [] : notRenewed(renewed))] };
  },
  audit: ({ key }, { customer, expiry_date, package_expiry }) => ({
    action: "license.renewed",
    target: key,
    details: { customer, expiry_date, package_expiry },
  }),
});

function statusChange(status: License["status"], action: string, scope: Scope, summary: string) {
  return writeOperation({
    summary,
    scopes: [scope],
    input: z.strictObject({ key: licenseKey, reason }),
    output: changedLicense,
    run: (context, { key }) =>
      change(context, key, (license) => (license.status === status ? license : { ...license, status })),
    audit: ({ key, reason }, { customer }) => ({ action, target: key, details: { customer, reason } }),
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
