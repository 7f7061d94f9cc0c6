import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { ChangedLicense, IssuedLicense, LicenseView } from "../../server/licensing/licenses/views.ts";
import { change, get } from "../api.ts";
import { Action, QuickAction } from "../components/action.tsx";
import { fieldNumber, fieldText, Input, Select } from "../components/fields.tsx";
import { LicenseLink } from "../components/links.tsx";
import { StatusChange } from "../components/status-change.tsx";
import { Copyable, Notice } from "../components/text.tsx";
import { download, fileName } from "../files.ts";
import { expiry, PERPETUAL } from "../format.ts";
import { pathOf } from "../router.ts";
import { LicenseFields, readChanges, readTerms } from "./license-fields.tsx";

type OfLicense = { license: LicenseView };

function Warnings({ warnings }: { warnings: string[] }): VNode {
  return (
    <>
      {warnings.map((warning) => (
        <Notice key={warning} tone="warn" title={warning} />
      ))}
    </>
  );
}

/** Returns a toast message or, if the server sent warnings, content that stays on the screen. */
function outcome(done: string, { warnings }: ChangedLicense): string | VNode {
  if (warnings.length === 0) return done;
  return (
    <>
      <p>{done}</p>
      <Warnings warnings={warnings} />
    </>
  );
}

export function Issue(): VNode {
  async function run(form: FormData): Promise<VNode> {
    const license = await change<IssuedLicense>("POST", "/licenses", readTerms(form));
    return (
      <>
        <p>
          Issued to <LicenseLink to={license} />. Send the key, or the licence file.
        </p>
        <Copyable text={license.license_key} />
        <Warnings warnings={license.warnings} />
        <div class="row">
          <Download license={license} />
        </div>
      </>
    );
  }
  return (
    <Action
      label="Issue licence"
      title="Issue a licence"
      confirm="Issue"
      needs="support"
      look="primary"
      run={run}
    >
      <LicenseFields />
    </Action>
  );
}

function Download({ license }: OfLicense): VNode {
  async function run(): Promise<string> {
    const { file } = await get<{ file: string }>(`${pathOf("licenses", license.license_key)}/file`);
    download(fileName(license.customer, "lic"), file);
    return "Licence file downloaded.";
  }
  return <QuickAction label="Download" needs="read-only" run={run} />;
}

function Edit({ license }: OfLicense): VNode {
  const path = pathOf("licenses", license.license_key);
  async function run(form: FormData): Promise<string | VNode> {
    const { add_packages, ...changes } = readChanges(form, JSON.parse(String(form.get("opened"))));
    // If one request both adds packages and sets a date, the date applies only to the new packages. This form's
    // date is for the whole licence, so the packages are added in a separate request.
    if (add_packages && changes.expiry_date) await change("PATCH", path, { add_packages });
    return outcome(
      "Licence saved.",
      await change("PATCH", path, changes.expiry_date ? changes : { ...changes, add_packages }),
    );
  }
  return (
    <Action label="Edit" title="Edit the licence" confirm="Save" needs="support" run={run}>
      <FieldsAsOpened license={license} />
    </Action>
  );
}

/**
 * Remembers the licence as it was when the form opened. The page may reload meanwhile, and changes must be
 * computed against the values that the form showed.
 */
function FieldsAsOpened({ license }: OfLicense): VNode {
  const [opened] = useState(license);
  return (
    <>
      <input type="hidden" name="opened" value={JSON.stringify(opened)} />
      <LicenseFields license={opened} />
    </>
  );
}

function Renew({ license }: OfLicense): VNode {
  async function run(form: FormData): Promise<string | VNode> {
    const [expiry_date, only] = [fieldText(form, "expires"), fieldText(form, "package")];
    const length = expiry_date ? { expiry_date } : { days: fieldNumber(form, "days") };
    const path = `${pathOf("licenses", license.license_key)}/renew`;
    const renewed = await change<ChangedLicense>("POST", path, { ...length, packages: only && [only] });
    const end = (only && renewed.package_expiry[only]) || renewed.expiry_date;
    return outcome(`Renewed. Expires: ${expiry(end)}.`, renewed);
  }
  const packages = Object.fromEntries(license.packages.map((name) => [name, `Only ${name}`]));
  return (
    <Action
      label="Renew"
      title={`Renew \u2068${license.customer}\u2069`}
      needs="support"
      look="primary"
      run={run}
    >
      <p>Expires: {expiry(license.expiry_date)}. Machines take up the new date at their next heartbeat.</p>
      <div class="pair">
        <Input
          label="Days to add"
          name="days"
          type="number"
          min={1}
          defaultValue="365"
          hint="From today, if it has expired."
        />
        <Input label="Or a new last day" name="expires" type="date" max={PERPETUAL} />
      </div>
      {license.packages.length > 1 && (
        <Select
          label="What to renew"
          name="package"
          options={{ "": "The licence", ...packages }}
          initial=""
        />
      )}
    </Action>
  );
}

export function LicenseActions({ license }: OfLicense): VNode | null {
  if (license.status === "REVOKED") return null;
  const path = pathOf("licenses", license.license_key);
  const subject = license.customer;
  const effect =
    license.license_type === "HARDWARE_BOUND"
      ? "Its machine never calls the server, and runs until its licence file expires."
      : "Its machines stop at their next heartbeat, or when their lease ends if they are offline.";
  return (
    <>
      <Download license={license} />
      <Edit license={license} />
      <Renew license={license} />
      {license.status === "SUSPENDED" ? (
        <StatusChange
          label="Resume"
          subject={subject}
          path={`${path}/resume`}
          done="Licence resumed."
          needs="support"
        >
          Its machines run again from their next heartbeat.
        </StatusChange>
      ) : (
        <StatusChange
          label="Suspend"
          subject={subject}
          path={`${path}/suspend`}
          done="Licence suspended."
          needs="support"
          look="danger"
        >
          {effect} You can resume it later.
        </StatusChange>
      )}
      <StatusChange
        label="Revoke"
        subject={subject}
        path={`${path}/revoke`}
        done="Licence revoked."
        needs="owner"
        look="danger"
      >
        {effect} <strong>This cannot be undone.</strong>
      </StatusChange>
    </>
  );
}
