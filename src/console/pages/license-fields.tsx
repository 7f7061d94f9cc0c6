/** The form for a licence's terms, empty for issuing or filled in for editing. */
import type { VNode } from "preact";
import { isObject, type JsonObject } from "../../platform/json.ts";
import type { IssueInput, UpdateInput } from "../../server/licensing/licenses/input.ts";
import type { LicenseView } from "../../server/licensing/licenses/views.ts";
import { Input, Select, TextArea } from "../components/fields.tsx";
import { formatLength } from "../durations.ts";
import { daysFromToday, PERPETUAL } from "../format.ts";
import { FieldError, type Submission } from "../submission.ts";
import { TERM_LABELS } from "../terms.ts";

const POLICIES = { window: "Window: renews", budget: "Budget: a lifetime total" };
const ON_COPY = { flag: "Flag it", refuse: "Refuse the copy" };
/** The length of a trial that has neither days nor a last day. */
const TRIAL_DAYS = 30;

function term(name: keyof typeof TERM_LABELS): { name: string; label: string } {
  return { name, label: TERM_LABELS[name] };
}

function length(seconds: number | null | undefined): string | undefined {
  return typeof seconds === "number" ? formatLength(seconds) : undefined;
}

export function LicenseFields({ license }: { license?: LicenseView }): VNode {
  const end = license?.term_end === PERPETUAL ? undefined : license?.term_end;
  return (
    <>
      <Input {...term("customer")} defaultValue={license?.customer} maxLength={200} required />
      <Input
        {...term("packages")}
        defaultValue={license?.packages.join(", ")}
        placeholder="editor, viewer"
        hint="With commas between them."
        required
      />
      <div class="pair">
        <Input
          {...term("max_machines")}
          type="number"
          min={1}
          defaultValue={String(license?.max_machines ?? 1)}
          required
        />
        <Input
          {...term("expiry_date")}
          type="date"
          max={PERPETUAL}
          defaultValue={end}
          hint="In UTC. Empty for no end."
        />
      </div>
      {license && <PackageDates license={license} />}
      <details>
        <summary>Trial, floating seats and other terms</summary>
        <OtherTerms license={license} />
      </details>
    </>
  );
}

function PackageDates({ license }: { license: LicenseView }): VNode | null {
  const dates = new Map(Object.entries(license.package_dates));
  if (license.packages.length === 1 && dates.size === 0) return null;
  return (
    <details open={dates.size > 0}>
      <summary>Packages with a last day of their own</summary>
      <div class="pair">
        {license.packages.map((name) => (
          <Input
            key={name}
            label={`Last day of ${name}`}
            name={`package_dates.${name}`}
            type="date"
            max={PERPETUAL}
            defaultValue={dates.get(name)}
            hint="Empty to follow the licence."
          />
        ))}
      </div>
    </details>
  );
}

function OtherTerms({ license }: { license: LicenseView | undefined }): VNode {
  const features =
    license && Object.keys(license.features).length > 0 ? JSON.stringify(license.features, null, 2) : "";
  return (
    <div class="stack">
      <Input
        {...term("trial")}
        type="checkbox"
        defaultChecked={license?.trial}
        hint={`Each machine gets one trial only. With no days and no last day, it lasts ${TRIAL_DAYS} days.`}
      />
      <div class="pair">
        <Input
          {...term("trial_days")}
          type="number"
          min={1}
          defaultValue={license?.trial_days?.toString()}
          hint="From each machine's activation."
        />
        <Input
          {...term("reclaim_after_seconds")}
          defaultValue={length(license?.reclaim_after_seconds)}
          placeholder="Never"
          hint="Such as 2 hours, for floating seats."
        />
        <Input
          {...term("heartbeat_interval_seconds")}
          defaultValue={length(license?.heartbeat_interval_seconds)}
          placeholder="15 minutes"
        />
        <Input
          {...term("grace_seconds")}
          defaultValue={length(license?.grace_seconds)}
          placeholder="7 days"
        />
        <Select {...term("offline_policy")} options={POLICIES} initial={license?.offline_policy} />
        <Select {...term("on_copy")} options={ON_COPY} initial={license?.on_copy} />
        <Input
          {...term("transfers_per_year")}
          type="number"
          min={0}
          defaultValue={license?.transfers_per_year.toString()}
          placeholder="3"
        />
      </div>
      {license?.license_type !== "STANDARD" && (
        <Input
          {...term("hardware_fingerprint")}
          defaultValue={license?.hardware_fingerprint}
          hint="Binds the licence to one machine, which then needs no network."
          required={license !== undefined}
        />
      )}
      <TextArea
        {...term("features")}
        defaultValue={features}
        placeholder={'{"users": 25}'}
        hint="A JSON object, which your program can read."
      />
      {!license && (
        <Input
          label="Licence key"
          name="license_key"
          placeholder="A new one"
          hint="Only to issue again a licence that a restore has lost, or one from another system."
        />
      )}
    </div>
  );
}

function readPackages(form: Submission): string[] {
  const packages = form.list("packages");
  const words = packages.find((name) => /\s/.test(name))?.split(/\s+/);
  if (!words) return packages;
  throw new FieldError(
    "packages",
    `A package's name has no spaces. Write “${words.join("-")}” for one package, or “${words.join(", ")}” for ${words.length}.`,
  );
}

function readFeatures(form: Submission): JsonObject {
  const text = form.text("features") ?? "{}";
  let features: unknown;
  try {
    features = JSON.parse(text);
  } catch {
    // Reported below, in the same words as JSON that is not an object.
  }
  if (!isObject(features))
    throw new FieldError(
      "features",
      'Write the features as a JSON object, like {"users": 25, "tier": "gold"}.',
    );
  const numbers = text.replace(/"(?:[^"\\]|\\.)*"/g, "").match(/\d[\d.eE+-]*/g) ?? [];
  const rounded = numbers.find((number) => digitsOf(number) !== digitsOf(String(Number(number))));
  if (rounded)
    throw new FieldError("features", `${rounded} would be rounded. To keep every digit, put it in quotes.`);
  return features;
}

/** The significant digits of a number, however it is written. */
function digitsOf(number: string): string {
  return number.replace(/e.*|\./gi, "").replace(/^0+|0+$/g, "");
}

/** Reads the terms that Issue and Edit share. An empty field is undefined. */
function readPlainTerms(form: Submission) {
  return {
    customer: form.text("customer") ?? "",
    max_machines: form.number("max_machines"),
    reclaim_after_seconds: form.seconds("reclaim_after_seconds", { usuallyMinutes: true }),
    heartbeat_interval_seconds: form.seconds("heartbeat_interval_seconds", { usuallyMinutes: true }),
    grace_seconds: form.seconds("grace_seconds", { zero: true }),
    offline_policy: form.choice("offline_policy", POLICIES),
    on_copy: form.choice("on_copy", ON_COPY),
    transfers_per_year: form.number("transfers_per_year"),
    hardware_fingerprint: form.text("hardware_fingerprint"),
  };
}

function readTrial(form: Submission): { trial: boolean; trial_days: number | null } {
  const days = form.number("trial_days");
  // Days make a trial, unless the box has just been cleared to end one.
  const trial = form.checked("trial") || (days !== undefined && !form.changed("trial"));
  const isEndless = (form.text("expiry_date") ?? PERPETUAL) === PERPETUAL;
  return { trial, trial_days: trial ? (days ?? (isEndless ? TRIAL_DAYS : null)) : null };
}

/** A mistyped year would otherwise stop the customer's machines at their next heartbeat. */
function confirmPastDays(form: Submission, days: (string | null | undefined)[]): void {
  const past = days.find((day) => day && day < daysFromToday(0));
  if (past)
    form.confirm({ title: `${past} has passed, so what ends then stops at once.`, accept: "Use this date" });
}

export function readTerms(form: Submission): IssueInput {
  const terms = {
    ...readPlainTerms(form),
    ...readTrial(form),
    packages: readPackages(form),
    features: readFeatures(form),
    expiry_date: form.text("expiry_date"),
    license_key: form.text("license_key"),
  };
  confirmPastDays(form, [terms.expiry_date]);
  return terms;
}

/** Returns only what the user has changed, so that saving does not undo a colleague's change to something else. */
export function readChanges(form: Submission, license: LicenseView): UpdateInput {
  const plain = Object.entries(readPlainTerms(form)).filter(([name]) => form.changed(name));
  const trial = readTrial(form);
  const isTrialChanged =
    form.changed("trial") ||
    form.changed("trial_days") ||
    (form.changed("expiry_date") && trial.trial_days !== license.trial_days);
  const changes: UpdateInput = {
    // Null asks for the default, which is what an empty field gets when a licence is issued.
    ...Object.fromEntries(plain.map(([name, value]) => [name, value ?? null])),
    ...(isTrialChanged && trial),
    ...(form.changed("expiry_date") && { expiry_date: form.text("expiry_date") ?? PERPETUAL }),
    ...packageChanges(form, license),
    ...(form.changed("features") && featureChanges(license.features, readFeatures(form))),
  };
  confirmPastDays(form, [changes.expiry_date, ...Object.values(changes.package_dates ?? {})]);
  return changes;
}

function packageChanges(form: Submission, license: LicenseView): UpdateInput {
  const packages = form.changed("packages") ? readPackages(form) : license.packages;
  const added = packages.filter((name) => !license.packages.includes(name));
  const removed = license.packages.filter((name) => !packages.includes(name));
  const dates = packages
    .filter((name) => form.changed(`package_dates.${name}`))
    .map((name) => [name, form.text(`package_dates.${name}`) ?? null]);
  return {
    ...(added.length > 0 && { add_packages: added }),
    ...(removed.length > 0 && { remove_packages: removed }),
    // Without `package_dates`, the server would apply a new last day to the added packages alone.
    ...(added.length + dates.length > 0 && { package_dates: Object.fromEntries(dates) }),
  };
}

function featureChanges(before: JsonObject, after: JsonObject): UpdateInput {
  const set = Object.entries(after).filter(
    ([name, value]) => JSON.stringify(value) !== JSON.stringify(before[name]),
  );
  const removed = Object.keys(before).filter((name) => !Object.hasOwn(after, name));
  return {
    ...(set.length > 0 && { features: Object.fromEntries(set) }),
    ...(removed.length > 0 && { remove_features: removed }),
  };
}
