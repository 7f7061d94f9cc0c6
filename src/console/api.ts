import type { ErrorBody } from "../platform/errors.ts";
import type { Session } from "../server/api/admin/console-sessions.ts";

type Method = "GET" | "POST" | "PATCH" | "DELETE";

/** The server refused the request, or did not answer. */
export class ApiError extends Error {
  readonly body: Partial<ErrorBody>;

  constructor(body: Partial<ErrorBody>) {
    super(body.error);
    this.body = body;
  }
}

/** Emits `changed` when the data on the page may be out of date, and `signed-out` when the session has ended. */
export const server = new EventTarget();

let csrfToken = "";

async function send<Output>(url: string, init: RequestInit): Promise<Output> {
  const headers = { "content-type": "application/json", "x-csrf-token": csrfToken, ...init.headers };
  const response = await fetch(url, { ...init, headers, cache: "no-store" }).catch(() => undefined);
  const body = await response?.json().catch(() => undefined);
  if (response?.ok && body) return body;
  if (response?.status === 401) server.dispatchEvent(new Event("signed-out"));
  if (typeof body?.error === "string") throw new ApiError(body);
  const status = response ? ` (status ${response.status})` : "";
  throw new ApiError({
    error: `The server did not answer${status}.`,
    remedy: "Check the connection and try again.",
  });
}

export function get<Output>(path: string, signal?: AbortSignal): Promise<Output> {
  return send(`api/v1/admin${path}`, { signal });
}

/**
 * Idempotency keys of changes that have not succeeded yet. A retry reuses its key, so the server applies it
 * only once.
 */
const pendingKeys = new Map<string, string>();

export async function change<Output>(method: Method, path: string, input: object = {}): Promise<Output> {
  const body = JSON.stringify(input);
  const request = `${method} ${path} ${body}`;
  const key = pendingKeys.get(request) ?? crypto.getRandomValues(new Uint32Array(4)).join("-");
  pendingKeys.set(request, key);
  const output = await send<Output>(`api/v1/admin${path}`, {
    method,
    body,
    headers: { "idempotency-key": key },
  });
  pendingKeys.clear();
  server.dispatchEvent(new Event("changed"));
  return output;
}

/** Reads (GET), starts (POST, with an admin token) or ends (DELETE) this browser's session. */
export async function session(method: Method, token?: string): Promise<Session | null> {
  const headers = token === undefined ? undefined : { authorization: `Bearer ${token}` };
  const reply = await send<{ session: Session | null }>("console/session", { method, headers });
  csrfToken = reply.session?.csrf_token ?? "";
  return reply.session;
}
