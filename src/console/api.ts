/** Every request that the console makes. Routes, inputs and replies are typed by the server's own table of routes. */
import { MINUTE, SECOND } from "../platform/duration.ts";
import { hasCode, LeaseholdError } from "../platform/errors.ts";
import type { Session } from "../server/api/admin/console-sessions.ts";
import { ADMIN_PREFIX, requestToRoute } from "../server/api/admin/request.ts";
import type { AdminApi, AdminRouteName } from "../server/api/admin/types.ts";

const TIMEOUT = 30 * SECOND;
const TIMEOUTS: Partial<Record<AdminRouteName, number>> = { "POST /license-import": 30 * MINUTE };

/** Emits `changed` when the data on the page may be out of date, and `session` when `currentSession` has a new value. */
export const server = new EventTarget();

let session: Session | null | undefined;

/** Null without a session, and undefined until the server has been asked. */
export function currentSession(): Session | null | undefined {
  return session;
}

function setSession(next: Session | null): void {
  const isResumed = session === null && next !== null;
  session = next;
  server.dispatchEvent(new Event("session"));
  if (isResumed) server.dispatchEvent(new Event("changed"));
}

/** `url` is relative, so that the console works under any path that a reverse proxy gives it. */
async function send<Output>(url: string, init: RequestInit, timeout = TIMEOUT): Promise<Output> {
  const headers = {
    "content-type": "application/json",
    "x-csrf-token": session?.csrf_token ?? "",
    ...init.headers,
  };
  const signal = AbortSignal.timeout(timeout);
  const response = await fetch(url, { ...init, headers, signal, cache: "no-store" }).catch(() => undefined);
  const body = await response?.json().catch(() => undefined);
  if (response?.ok && body) return body;
  if (typeof body?.error === "string" && typeof body.code === "string") throw LeaseholdError.fromJSON(body);
  if (response?.status === 413) {
    throw new LeaseholdError(
      "REQUEST_TOO_LARGE",
      "A proxy in front of the server refused this as too large.",
      {
        remedy: "Send a smaller file, or have the proxy's limit raised.",
      },
    );
  }
  const status = response ? ` (status ${response.status})` : "";
  throw new LeaseholdError("SERVER_UNREACHABLE", `The server did not answer${status}.`, {
    remedy: "Check the connection and try again.",
  });
}

export const admin: AdminApi = async (route, ...[input, options]) => {
  const { method, path, body } = requestToRoute(route, input);
  const headers = options?.idempotencyKey ? { "idempotency-key": options.idempotencyKey } : undefined;
  const sentWith = session;
  try {
    return await send(`.${ADMIN_PREFIX}${path}`, { method, body, headers }, TIMEOUTS[route]);
  } catch (error) {
    // Other codes have the status 401 too, such as that of an air-gap request with a bad signature.
    if (hasCode(error, "UNAUTHORIZED") && session?.csrf_token === sentWith?.csrf_token) setSession(null);
    // Another window has signed in, which replaced the cookie and with it the CSRF token.
    if (hasCode(error, "CROSS_SITE_REQUEST")) await readSession();
    throw error;
  }
};

function askBeforeLeaving(event: Event): void {
  event.preventDefault();
}

/**
 * Returns a client for the changes of one form or button. It keeps one idempotency key until a change is known to
 * have been made, so the server applies a repeated attempt once, and refuses an altered one if the first went through.
 */
export function createSender(): AdminApi {
  const newKey = (): string => crypto.getRandomValues(new Uint32Array(4)).join("-");
  let idempotencyKey = newKey();
  return async (route, ...[input]) => {
    const guard = new AbortController();
    addEventListener("beforeunload", askBeforeLeaving, { signal: guard.signal });
    try {
      const output = await admin(route, input as never, { idempotencyKey });
      idempotencyKey = newKey();
      return output;
    } catch (error) {
      if (hasCode(error, "IDEMPOTENCY_CONFLICT")) idempotencyKey = newKey();
      if (!(error instanceof LeaseholdError && error.code === "SERVER_UNREACHABLE")) throw error;
      throw new LeaseholdError(error.code, error.message, {
        remedy: "The change may have been made. Send it again to find out: it is never made twice.",
      });
    } finally {
      guard.abort();
      server.dispatchEvent(new Event("changed"));
    }
  };
}

async function requestSession(init: RequestInit): Promise<void> {
  setSession((await send<{ session: Session | null }>("console/session", init)).session);
}

/** If the server does not answer, a session that is already known stays. */
export function readSession(): Promise<void> {
  return requestSession({ method: "GET" }).catch(() => setSession(session ?? null));
}

export function signIn(token: string): Promise<void> {
  return requestSession({ method: "POST", headers: { authorization: `Bearer ${token}` } });
}

/** Reloads the page, so that nothing which the session has shown stays in it. */
export async function signOut(): Promise<void> {
  await readSession();
  await send("console/session", { method: "DELETE" });
  location.reload();
}
