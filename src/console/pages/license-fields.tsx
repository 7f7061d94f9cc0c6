/** The form for a licence's terms, empty for issuing or filled in for editing. */
import type { VNode } from "preact";
import type { IssueInput, UpdateInput } from "../../server/licensing/licenses/input.ts";
import type { LicenseView } from "../../server/licensing/licenses/views.ts";
import {
  fieldList,
  fieldNumber,
  fieldSeconds,
  fieldText,
  Input,
  Select,
  TextArea,
} from "../components/fields.tsx";
import { PERPETUAL } from "../format.ts";

const POLICIES = { window: "Window: renews", budget: "Budget: a lifetime total" };
const ON_COPY = { flag: "Flag it", refuse: "Refuse the copy" };

/** Formats a duration without rounding, unlike `period`, so that saving the form does not change the value. */
function exactPeriod(seconds: number | null | undefined): string | undefined {
  if (typeof seconds !== "number") return undefined;
  const [unit, size] = Object.entries({ d: 86_400, h: 3600, m: 60 }).find(
    ([, size]) => seconds % size === 0,
  ) ?? ["s", 1];
  return `${seconds / size}${unit}`;
}

export function LicenseFields({ license }: { license?: LicenseView }): VNode {
  const end = license?.expiry_date === PERPETUAL ? undefined : license?.expiry_date;
  return (
    <>
      <Input label="Customer" name="customer" defaultValue={license?.customer} maxLength={200} required />
      <Input
        label="Packages"
        name="packages"
        defaultValue={license?.packages.join(", ")}
        placeholder="editor, viewer"
        required
      />
      <div class="pair">
        <Input
          label="Machines"
          name="machines"
          type="number"
          min={1}
          defaultValue={String(license?.max_machines ?? 1)}
          required
        />
        <Input
          label="Last day"
          name="expires"
          type="date"
          max={PERPETUAL}
          defaultValue={end}
          hint="In UTC. Empty for no end."
        />
      </div>
      <details>
        <summary>Trial, floating seats and other terms</summary>
        <OtherTerms license={license} />
      </details>
    </>
  );
}

function OtherTerms({ license }: { license: LicenseView | undefined }): VNode {
  const features =
    license && Object.keys(license.features).length > 0 ? JSON.stringify(license.features, null, 2) : "";
  return (
    <div class="stack">
      <Input
        label="Trial"
        name="trial"
        type="checkbox"
        defaultChecked={license?.trial}
        hint="Each machine gets one trial only."
      />
      <div class="pair">
        <Input
          label="Days of trial"
          name="trial_days"
          type="number"
          min={1}
          defaultValue={license?.trial_days?.toString()}
          hint="From each machine's activation."
        />
        <Input
          label="Reclaim seats after"
          name="reclaim"
          defaultValue={exactPeriod(license?.reclaim_after_seconds)}
          placeholder="Never"
          hint="Such as 2h of silence: floating seats."
        />
        <Input
          label="Heartbeat"
          name="heartbeat"
          defaultValue={exactPeriod(license?.heartbeat_interval_seconds)}
          placeholder="15m"
        />
        <Input
          label="Offline grace"
          name="grace"
          defaultValue={exactPeriod(license?.grace_seconds)}
          placeholder="7d"
        />
        <Select label="Offline policy" name="policy" options={POLICIES} initial={license?.offline_policy} />
        <Select label="On a copied machine" name="on_copy" options={ON_COPY} initial={license?.on_copy} />
        <Input
          label="Transfers a year"
          name="transfers"
          type="number"
          min={0}
          defaultValue={license?.transfers_per_year.toString()}
          placeholder="3"
        />
      </div>
      {license?.license_type !== "STANDARD" && (
        <Input
          label="Hardware fingerprint"
          name="fingerprint"
          defaultValue={license?.hardware_fingerprint}
          hint="Binds the licence to one machine, which then needs no network."
        />
      )}
      <TextArea
        label="Features"
        name="features"
        defaultValue={features}
        placeholder={'{"users": 25}'}
        hint="A JSON object, which your program can read."
      />
    </div>
  );
}

function typedFeatures(form: FormData): Record<string, unknown> {
  try {
    return JSON.parse(fieldText(form, "features") ?? "{}");
  } catch {
    throw new Error('The features are not JSON. Write them like {"users": 25, "tier": "gold"}.');
  }
}

export function readTerms(form: FormData): IssueInput {
  const trial_days = fieldNumber(form, "trial_days") ?? null;
  return {
    customer: fieldText(form, "customer") ?? "",
    packages: fieldList(form, "packages") ?? [],
    max_machines: fieldNumber(form, "machines"),
    expiry_date: fieldText(form, "expires"),
    trial: form.has("trial") || trial_days !== null,
    trial_days,
    reclaim_after_seconds: fieldSeconds(form, "reclaim") ?? null,
    heartbeat_interval_seconds: fieldSeconds(form, "heartbeat"),
    grace_seconds: fieldSeconds(form, "grace"),
    offline_policy: fieldText(form, "policy") as IssueInput["offline_policy"],
    on_copy: fieldText(form, "on_copy") as IssueInput["on_copy"],
    transfers_per_year: fieldNumber(form, "transfers"),
    hardware_fingerprint: fieldText(form, "fingerprint"),
    features: typedFeatures(form),
  };
}

/**
 * Returns only the fields that differ from `license`, so that saving does not undo a colleague's change to
 * another field.
 */
export function readChanges(form: FormData, license: LicenseView): UpdateInput {
  const { packages, expiry_date = PERPETUAL, ...terms } = readTerms(form);
  const without = (all: string[], others: string[]): string[] | undefined => {
    const rest = all.filter((name) => !others.includes(name));
    return rest.length > 0 ? rest : undefined;
  };
  const trialEnded = license.trial && !form.has("trial");
  const differing = Object.entries({ ...terms, expiry_date, ...(trialEnded && { trial: false }) }).filter(
    ([name, value]) => JSON.stringify(value) !== JSON.stringify(license[name as keyof LicenseView]),
  );
  return {
    ...Object.fromEntries(differing),
    add_packages: without(packages, license.packages),
    remove_packages: without(license.packages, packages),
    remove_features: without(Object.keys(license.features), Object.keys(terms.features ?? {})),
  };
}
