import type { VNode } from "preact";
import { useEffect } from "preact/hooks";
import { signIn } from "../api.ts";
import { Input } from "../components/fields.tsx";
import { Form } from "../components/form.tsx";
import { Brand, Page } from "../components/page.tsx";
import type { Submission } from "../submission.ts";

/** Removes characters that a chat or mail client may have added around the token. They are not valid in a header. */
function submit(form: Submission): Promise<void> {
  return signIn(form.text("token")?.replace(/[^\w-]/g, "") ?? "");
}

export function SignIn({ isResuming }: { isResuming: boolean }): VNode {
  // A browser honours `autofocus` only once for each load of the page.
  useEffect(() => document.querySelector<HTMLElement>(".sign-in input")?.focus(), []);
  const button = (
    <button type="submit" class="primary">
      Sign in
    </button>
  );
  return (
    <main class="card stack sign-in">
      <Brand />
      <Page title="Sign in" about={isResuming && "Your session has ended. What you were typing is kept."}>
        <Form submit={submit} buttons={button}>
          <Input
            label="Admin token"
            name="token"
            type="password"
            autocomplete="current-password"
            hint="Setting up the server printed the first one. An owner can make more."
            required
          />
        </Form>
      </Page>
    </main>
  );
}
