/** What a server that was restored from a backup has lost, as it learns from the leases that machines show it. */
import type { VNode } from "preact";
import type { LicenseAlert, LicenseDetail } from "../../server/licensing/licenses/views.ts";
import { StatusChange } from "../components/action.tsx";
import { LicenseLink } from "../components/links.tsx";
import { Notice } from "../components/text.tsx";
import { expiry, plural } from "../format.ts";
import { useQuery } from "../query.ts";
import { describeDifferences } from "../terms.ts";

const SHOWN = 5;

export function LostInRestore(): VNode | null {
  const alerts = useQuery("GET /license-alerts", {}).data?.items ?? [];
  if (alerts.length === 0) return null;
  return (
    <Notice
      tone="bad"
      title={`Machines know newer terms than the server does, for ${plural(alerts.length, "licence")}.`}
    >
      {alerts.slice(0, SHOWN).map((alert) => (
        <Lost key={alert.license_id} alert={alert} />
      ))}
    </Notice>
  );
}

function Lost({ alert }: { alert: LicenseAlert }): VNode {
  const { license_id, license_key, customer, regenerated_id, lease_terms } = alert;
  if (regenerated_id !== null) {
    return (
      <p>
        <code>{license_key}</code>: this regenerated key was lost. Regenerate the key of{" "}
        <LicenseLink id={regenerated_id} customer="its licence" /> again, and choose this one.
      </p>
    );
  }
  if (customer !== null) {
    return (
      <p>
        <LicenseLink id={license_id} customer={customer} />: a change was lost. Make it again, or confirm the
        present terms.
      </p>
    );
  }
  return (
    <p>
      <code>{license_key}</code>: the licence was lost (<bdi>{lease_terms.packages.join(", ")}</bdi>; last
      day: {expiry(lease_terms.expiry_date)}). Issue it again with this key.
    </p>
  );
}

export function RestoreAlert({ license }: { license: LicenseDetail }): VNode | null {
  const [alert] = license.alerts;
  if (!alert) return null;
  const differences = describeDifferences(license, alert.lease_terms);
  return (
    <Notice tone="bad" title="A machine knows newer terms than the server does.">
      <p>
        A restore has lost a change to this licence. Make it again or, if the terms below are right, confirm
        them.
        {differences.length > 0 && " From the server's terms to the machine's:"}
      </p>
      {differences.map((line) => (
        <p key={line}>
          <bdi>{line}</bdi>
        </p>
      ))}
      <StatusChange
        label="Confirm terms"
        subject={`of ${license.customer}`}
        change={(send, reason) => send("POST /licenses/:key/confirm", { key: license.id, reason })}
        done="Terms confirmed."
        needs={["licenses:write"]}
      >
        Its machines give up the newer terms that they hold, and take the server's at their next heartbeat.
      </StatusChange>
    </Notice>
  );
}
