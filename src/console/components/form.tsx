import type { ComponentChildren, VNode } from "preact";
import { useState } from "preact/hooks";
import { Failure } from "./loaded.tsx";

interface FormProps {
  /** If this throws, the error is shown above the buttons and the fields keep their values. */
  submit(form: FormData, button: string | undefined): Promise<unknown>;
  buttons: ComponentChildren;
  onInput?(): void;
  children: ComponentChildren;
}

export function Form({ submit, buttons, onInput, children }: FormProps): VNode {
  const [{ busy, error }, setState] = useState<{ busy: boolean; error?: unknown }>({ busy: false });

  async function onSubmit(event: SubmitEvent): Promise<void> {
    event.preventDefault();
    if (busy) return;
    setState({ busy: true });
    try {
      await submit(new FormData(event.target as HTMLFormElement), event.submitter?.dataset.action);
      setState({ busy: false });
    } catch (error) {
      setState({ busy: false, error });
    }
  }

  return (
    <form class="stack" aria-busy={busy} onSubmit={onSubmit} onInput={onInput}>
      {children}
      <Failure error={error} />
      <footer class="row">{buttons}</footer>
    </form>
  );
}
