import { type ComponentChildren, isValidElement, type VNode } from "preact";
import { useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import type { Role } from "../../server/auth/principals.ts";
import { useHasRole } from "../roles.ts";
import { Form } from "./form.tsx";
import { Failure } from "./loaded.tsx";
import { announce } from "./toast.tsx";

interface ButtonProps {
  label: string;
  /** The lowest role that sees the button. */
  needs: Role;
  look?: "primary" | "danger";
}

interface ActionProps extends ButtonProps {
  title: string;
  /** The label of the dialog's submit button. Defaults to `label`. */
  confirm?: string;
  /** Returns a message to show as a toast, or content that stays in the dialog until the user closes it. */
  run(form: FormData): Promise<string | VNode>;
  children: ComponentChildren;
}

/** A button that opens a confirmation dialog before it runs its action. */
export function Action(props: ActionProps): VNode | null {
  const [open, setOpen] = useState(false);
  if (!useHasRole(props.needs)) return null;
  return (
    <>
      <button type="button" class={props.look} aria-haspopup="dialog" onClick={() => setOpen(true)}>
        {props.label}
      </button>
      {open && <ConfirmDialog {...props} onClose={() => setOpen(false)} />}
    </>
  );
}

function ConfirmDialog({
  title,
  label,
  confirm,
  look,
  run,
  children,
  onClose,
}: ActionProps & { onClose(): void }): VNode {
  const [outcome, setOutcome] = useState<VNode>();
  const [dialog, close] = useModal(outcome);

  async function submit(form: FormData): Promise<void> {
    const result = await run(form);
    if (isValidElement(result)) return setOutcome(result);
    announce(result);
    close();
  }

  // Cancel comes first, so that it has the focus in a dialog without fields.
  const buttons = (
    <>
      <button type="button" onClick={close}>
        Cancel
      </button>
      <button type="submit" class={look === "danger" ? "primary danger" : "primary"}>
        {confirm ?? label}
      </button>
    </>
  );
  const heading = useId();
  return (
    <dialog ref={dialog} aria-labelledby={heading} onClose={onClose}>
      <div class="stack">
        <h2 id={heading}>{title}</h2>
        {outcome ?? (
          <Form submit={submit} buttons={buttons}>
            {children}
          </Form>
        )}
        {outcome && (
          <footer class="row">
            <button type="button" class="primary" onClick={close}>
              Done
            </button>
          </footer>
        )}
      </div>
    </dialog>
  );
}

/** Uses the native modal dialog, which traps the focus, closes on Escape and restores the focus afterwards. */
function useModal(outcome: VNode | undefined) {
  const dialog = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => dialog.current?.showModal(), []);
  useLayoutEffect(() => outcome && dialog.current?.querySelector("button")?.focus(), [outcome]);
  return [dialog, (): void => dialog.current?.close()] as const;
}

/** A button that runs a harmless action without asking for confirmation. */
export function QuickAction({
  label,
  needs,
  look,
  run,
}: ButtonProps & { run(): Promise<string> }): VNode | null {
  const [{ busy, error }, setState] = useState<{ busy?: boolean; error?: unknown }>({});
  if (!useHasRole(needs)) return null;

  async function onClick(): Promise<void> {
    if (busy) return;
    setState({ busy: true });
    try {
      announce(await run());
      setState({});
    } catch (error) {
      setState({ error });
    }
  }

  return (
    <>
      <button type="button" class={look} aria-disabled={busy} onClick={onClick}>
        {label}
      </button>
      <Failure error={error} />
    </>
  );
}
