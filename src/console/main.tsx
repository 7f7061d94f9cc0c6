import "./style/base.css";
import "./style/controls.css";
import "./style/layout.css";
import "./style/data.css";
import { render, type VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { Session } from "../server/api/admin/console-sessions.ts";
import { server, session } from "./api.ts";
import { SignIn } from "./pages/sign-in.tsx";
import { Shell } from "./shell.tsx";

function Console(): VNode | null {
  const [current, setCurrent] = useState<Session | null>();
  useEffect(() => {
    const signedOut = (): void => setCurrent(null);
    // All tabs share one cookie, and another tab may have signed in or out.
    const followOtherTabs = (): unknown =>
      document.hidden || session("GET").then(setCurrent, () => undefined);
    server.addEventListener("signed-out", signedOut);
    document.addEventListener("visibilitychange", followOtherTabs);
    session("GET").then(setCurrent, signedOut);
  }, []);
  if (current === undefined) return null;
  if (current === null) return <SignIn onSession={setCurrent} />;
  return <Shell session={current} signOut={() => session("DELETE").then(setCurrent)} />;
}

render(<Console />, document.body.appendChild(document.createElement("div")));
