import type { ComponentChildren, VNode } from "preact";
import type { Role } from "../../server/auth/principals.ts";
import { change } from "../api.ts";
import { Action } from "./action.tsx";
import { fieldText, Input } from "./fields.tsx";

interface StatusChangeProps {
  label: string;
  /**
   * The name of the customer or machine. The dialog shows it, so that the user does not confirm for the wrong
   * one.
   */
  subject: string;
  path: string;
  done: string;
  needs: Role;
  look?: "danger";
  /** Explains the consequences of the change. */
  children: ComponentChildren;
}

/** A button that changes a status. It asks for confirmation and for a reason, which goes into the audit trail. */
export function StatusChange({ subject, path, done, children, ...button }: StatusChangeProps): VNode {
  const run = (form: FormData): Promise<string> =>
    change("POST", path, { reason: fieldText(form, "reason") }).then(() => done);
  return (
    <Action {...button} title={`${button.label} \u2068${subject}\u2069?`} run={run}>
      <p>{children}</p>
      <Input label="Reason" name="reason" hint="Optional. It is kept in the audit trail." maxLength={200} />
    </Action>
  );
}
