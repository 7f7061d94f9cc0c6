import type { FunctionComponent, VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import type { Session } from "../server/api/admin/console-sessions.ts";
import type { Role } from "../server/auth/principals.ts";
import { QuickAction } from "./components/action.tsx";
import { ClockDoubt } from "./components/clock-doubt.tsx";
import { Brand, Page } from "./components/page.tsx";
import { Toast } from "./components/toast.tsx";
import { AirGap } from "./pages/air-gap.tsx";
import { Audit } from "./pages/audit.tsx";
import { Keys } from "./pages/keys.tsx";
import { LicensePage } from "./pages/license.tsx";
import { Licenses } from "./pages/licenses.tsx";
import { MachinePage } from "./pages/machine.tsx";
import { Machines } from "./pages/machines.tsx";
import { OverviewPage } from "./pages/overview.tsx";
import { Rekeys } from "./pages/rekeys.tsx";
import { Import } from "./pages/spreadsheets.tsx";
import { Tokens } from "./pages/tokens.tsx";
import { WebhookPage } from "./pages/webhook.tsx";
import { Webhooks } from "./pages/webhooks.tsx";
import { allows, CurrentRole } from "./roles.ts";
import { type Filters, type Route, useRoute } from "./router.ts";

interface Section {
  path: string;
  title: string;
  needs: Role;
  Main: FunctionComponent<{ filters: Filters }>;
  Item?: FunctionComponent<{ id: string }>;
}

const SECTIONS: Section[] = [
  { path: "", title: "Overview", needs: "read-only", Main: OverviewPage },
  { path: "licenses", title: "Licences", needs: "read-only", Main: Licenses, Item: LicensePage },
  { path: "machines", title: "Machines", needs: "read-only", Main: Machines, Item: MachinePage },
  { path: "air-gap", title: "Air gap", needs: "support", Main: AirGap },
  { path: "import", title: "Import", needs: "support", Main: Import },
  { path: "rekeys", title: "Rekeying", needs: "read-only", Main: Rekeys },
  { path: "audit", title: "Audit trail", needs: "read-only", Main: Audit },
  { path: "webhooks", title: "Webhooks", needs: "owner", Main: Webhooks, Item: WebhookPage },
  { path: "tokens", title: "Admin tokens", needs: "owner", Main: Tokens },
  { path: "keys", title: "Signing keys", needs: "read-only", Main: Keys },
];

export function Shell({ session, signOut }: { session: Session; signOut(): Promise<void> }): VNode {
  const route = useRoute();
  const sections = SECTIONS.filter(({ needs }) => allows(session.role, needs));
  const current = sections.find(({ path }) => path === route.section);
  const place = `${route.section}/${route.id}`;
  const main = useRef<HTMLElement>(null);

  // Moves the keyboard focus to the top of the new page, as a real page load would.
  useEffect(() => {
    if (!main.current?.contains(document.activeElement)) main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [place]);

  return (
    <CurrentRole.Provider value={session.role}>
      <div class="shell">
        <header>
          <Brand />
          <nav class="sections" aria-label="Sections">
            {sections.map(({ path, title }) => (
              <a key={path} href={`#/${path}`} aria-current={path === current?.path ? "page" : undefined}>
                {title}
              </a>
            ))}
          </nav>
          <div class="account">
            <p>
              <bdi>{session.name}</bdi>
              {session.name !== session.role && <small> · {session.role}</small>}
            </p>
            <QuickAction label="Sign out" needs="read-only" run={() => signOut().then(() => "")} />
          </div>
        </header>
        <main ref={main} class="stack" tabIndex={-1}>
          <ClockDoubt />
          <Content key={place} section={current} route={route} />
        </main>
      </div>
      <Toast />
    </CurrentRole.Provider>
  );
}

function Content({ section, route }: { section: Section | undefined; route: Route }): VNode {
  if (!section) return <Page title="Not found">There is no such page, or your role may not see it.</Page>;
  return route.id && section.Item ? <section.Item id={route.id} /> : <section.Main filters={route.filters} />;
}
