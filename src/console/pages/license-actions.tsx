import type { VNode } from "preact";
import { hasCode } from "../../platform/errors.ts";
import type { ChangedLicense, IssuedLicense, LicenseView } from "../../server/licensing/licenses/views.ts";
import { admin } from "../api.ts";
import { Action, QuickAction, StatusChange } from "../components/action.tsx";
import { Input, Reason, Select } from "../components/fields.tsx";
import { LicenseLink } from "../components/links.tsx";
import { Copyable, Warnings } from "../components/text.tsx";
import { download, fileName } from "../files.ts";
import { expiry, isolated, PERPETUAL } from "../format.ts";
import { FieldError, Question, type Submission } from "../submission.ts";
import { describeDifferences } from "../terms.ts";
import { LicenseFields, readChanges, readTerms } from "./license-fields.tsx";

type OfLicense = { license: LicenseView };

const WRITE = ["licenses:write"] as const;
const WRITE_AND_SEE_KEYS = ["licenses:write", "license-keys:read"] as const;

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

function KeyToSend({ license, done }: { license: IssuedLicense; done: string }): VNode {
  return (
    <>
      <p>
        {done} <LicenseLink {...license} />. Send the key, or the licence file.
      </p>
      <Copyable text={license.license_key} />
      <Warnings warnings={license.warnings} />
      <div class="row">
        <Download license={license} />
      </div>
    </>
  );
}

export function Issue(): VNode {
  async function run(form: Submission): Promise<VNode> {
    return <KeyToSend done="Issued to" license={await form.send("POST /licenses", readTerms(form))} />;
  }
  return (
    <Action
      label="Issue licence"
      title="Issue a licence"
      confirm="Issue"
      needs={WRITE_AND_SEE_KEYS}
      look="primary"
      run={run}
    >
      <LicenseFields />
    </Action>
  );
}

function Download({ license }: OfLicense): VNode {
  async function run(): Promise<string> {
    const { file } = await admin("GET /licenses/:key/file", { key: license.id });
    download(fileName(license.customer, "lic"), file);
    return "Licence file downloaded.";
  }
  return <QuickAction label="Download" needs={["license-keys:read"]} run={run} />;
}

/**
 * Runs a change that the server refuses if the licence is no longer as the user saw it. The user is then shown what
 * has changed. If they go ahead, `change` is called again with the newer licence.
 */
async function unlessChanged<Result>(
  form: Submission,
  opened: LicenseView,
  change: (seen: LicenseView) => Promise<Result>,
): Promise<Result> {
  try {
    return await change((form.answers.get("conflict") as LicenseView | undefined) ?? opened);
  } catch (error) {
    if (!hasCode(error, "CONFLICT")) throw error;
    const present = await admin("GET /licenses/:key", { key: opened.id });
    const text = {
      title: "Someone else has changed this licence. Nothing of yours is saved yet.",
      lines: describeDifferences(opened, present),
      accept: "Apply my change as well",
    };
    throw new Question("conflict", text, present);
  }
}

function Edit({ license }: OfLicense): VNode {
  async function run(form: Submission): Promise<string | VNode> {
    const changes = readChanges(form, license);
    if (Object.keys(changes).length === 0) return "Nothing was changed.";
    return unlessChanged(form, license, async ({ id: key, updated_at: if_updated_at }) => {
      const saved = await form.send("PATCH /licenses/:key", { key, ...changes, if_updated_at });
      return outcome(saved.updated_at === if_updated_at ? "Nothing was changed." : "Licence saved.", saved);
    });
  }
  return (
    <Action label="Edit" title="Edit the licence" confirm="Save" needs={WRITE} run={run}>
      <LicenseFields license={license} />
    </Action>
  );
}

/** The last day of one package or, without one, of the licence's term. */
function lastDayOf(license: LicenseView, only: string | undefined): string {
  const { term_end, expiry_date, packages, package_expiry, package_dates } = license;
  if (only) return new Map(Object.entries(package_expiry)).get(only) ?? expiry_date;
  return packages.every((name) => Object.hasOwn(package_dates, name)) ? expiry_date : term_end;
}

function Renew({ license }: OfLicense): VNode {
  async function run(form: Submission): Promise<string | VNode> {
    const [expiry_date, days, only] = [form.text("expiry_date"), form.number("days"), form.text("packages")];
    if (!expiry_date && !days) throw new FieldError("days", "Enter the days to add, or a new last day.");
    if (expiry_date && days && form.changed("days"))
      throw new FieldError("days", "Enter the days to add or a new last day, but not both.");
    return unlessChanged(form, license, async (seen) => {
      const present = lastDayOf(seen, only);
      if (expiry_date && expiry_date < present) {
        const title = `This takes time away: the last day moves from ${expiry(present)} back to ${expiry_date}.`;
        form.confirm({ title, accept: "Shorten it" });
      }
      const renewed = await form.send("POST /licenses/:key/renew", {
        key: seen.id,
        ...(expiry_date ? { expiry_date } : { days }),
        packages: only ? [only] : undefined,
        if_updated_at: seen.updated_at,
      });
      const end = lastDayOf(renewed, only);
      return outcome(`${end < present ? "Shortened" : "Renewed"}. Last day: ${expiry(end)}.`, renewed);
    });
  }
  const packages = Object.fromEntries(license.packages.map((name) => [name, `Only ${name}`]));
  return (
    <Action
      label="Renew"
      title={`Renew ${isolated(license.customer)}`}
      needs={WRITE}
      look="primary"
      run={run}
    >
      <p>
        Last day: {expiry(lastDayOf(license, undefined))}. Machines take up the new date at their next
        heartbeat.
      </p>
      <div class="pair">
        <Input
          label="Days to add"
          name="days"
          type="number"
          min={1}
          defaultValue="365"
          hint="From today, if it has expired."
        />
        <Input label="Or a new last day" name="expiry_date" type="date" max={PERPETUAL} />
      </div>
      {license.packages.length > 1 && (
        <Select
          label="What to renew"
          name="packages"
          options={{ "": "The licence", ...packages }}
          initial=""
        />
      )}
    </Action>
  );
}

export function Regenerate({ license }: OfLicense): VNode | null {
  async function run(form: Submission): Promise<VNode> {
    const input = { key: license.id, reason: form.text("reason"), new_key: form.text("new_key") };
    return (
      <KeyToSend
        done="This is the new key of"
        license={await form.send("POST /licenses/:key/regenerate", input)}
      />
    );
  }
  if (license.status === "REVOKED" || license.license_type === "HARDWARE_BOUND") return null;
  return (
    <Action
      label="Regenerate key"
      title={`Regenerate the key of ${isolated(license.customer)}?`}
      needs={WRITE_AND_SEE_KEYS}
      look="danger"
      run={run}
    >
      <p>
        The present key takes no new seat from now on. Machines that hold a seat keep it, so release any that
        are not the customer's.
      </p>
      <Reason />
      <details>
        <summary>Choose the key</summary>
        <Input
          label="New key"
          name="new_key"
          placeholder="A random one"
          hint="To repeat what a restore has undone, or to go back to an earlier key."
        />
      </details>
    </Action>
  );
}

export function LicenseActions({ license }: OfLicense): VNode | null {
  if (license.status === "REVOKED") return null;
  const { id: key, customer: subject } = license;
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
          change={(send, reason) => send("POST /licenses/:key/resume", { key, reason })}
          done="Licence resumed."
          needs={WRITE}
        >
          Its machines run again from their next heartbeat.
        </StatusChange>
      ) : (
        <StatusChange
          label="Suspend"
          subject={subject}
          change={(send, reason) => send("POST /licenses/:key/suspend", { key, reason })}
          done="Licence suspended."
          needs={WRITE}
          look="danger"
        >
          {effect} You can resume it later.
        </StatusChange>
      )}
      <StatusChange
        label="Revoke"
        subject={subject}
        change={(send, reason) => send("POST /licenses/:key/revoke", { key, reason })}
        done="Licence revoked."
        needs={["licenses:revoke"]}
        look="danger"
      >
        {effect} <strong>This cannot be undone.</strong>
      </StatusChange>
    </>
  );
}
