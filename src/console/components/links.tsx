import type { VNode } from "preact";
import { pathOf } from "../router.ts";

export function LicenseLink({ to }: { to: { license_key: string; customer: string } }): VNode {
  return (
    <a href={`#${pathOf("licenses", to.license_key)}`}>
      <bdi>{to.customer}</bdi>
    </a>
  );
}

export function MachineLink({ to }: { to: { machine_id: string; label: string | null } }): VNode {
  return (
    <a href={`#${pathOf("machines", to.machine_id)}`}>
      <bdi>{to.label || to.machine_id}</bdi>
    </a>
  );
}
