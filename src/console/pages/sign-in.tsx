import type { VNode } from "preact";
import type { Session } from "../../server/api/admin/console-sessions.ts";
import { session } from "../api.ts";
import { fieldText, Input } from "../components/fields.tsx";
import { Form } from "../components/form.tsx";
import { Brand, Page } from "../components/page.tsx";

export function SignIn({ onSession }: { onSession(session: Session | null): void }): VNode {
  async function submit(form: FormData): Promise<void> {
    // Removes characters that a chat or mail client may have added around the token. They are not valid in a
    // header.
    onSession(await session("POST", fieldText(form, "token")?.replace(/[^\w-]/g, "")));
  }

  const button = (
    <button type="submit" class="primary">
      Sign in
    </button>
  );
  return (
    <main class="card stack sign-in">
      <Brand />
      <Page title="Sign in">
        <Form submit={submit} buttons={button}>
          <Input
            label="Admin token"
            name="token"
            type="password"
            autocomplete="current-password"
            hint="“leasehold server init” printed the first one. An owner can make more."
            required
            autofocus
          />
        </Form>
      </Page>
    </main>
  );
}
