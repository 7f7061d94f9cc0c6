/** Turns a call of the admin API into an HTTP request. The console uses it too, so it needs nothing from Node. */
import { LeaseholdError } from "../../../platform/errors.ts";

export const ADMIN_PREFIX = "/api/v1/admin";

export type Method = "GET" | "POST" | "PUT" | "PATCH" | "DELETE";

export interface AdminRequest {
  method: Method;
  /** Below `ADMIN_PREFIX`, with the query if there is one. */
  path: string;
  /** JSON. Undefined for a GET or DELETE. */
  body: string | undefined;
}

/** Sends `input` as the query of a GET or DELETE, and otherwise as the body. */
export function requestToPath(method: Method, path: string, input: object = {}): AdminRequest {
  if (method !== "GET" && method !== "DELETE") return { method, path, body: JSON.stringify(input) };
  const query = new URLSearchParams();
  for (const [name, values] of Object.entries(input)) {
    for (const value of [values ?? []].flat()) query.append(name, String(value));
  }
  const text = query.toString();
  return { method, path: text === "" ? path : `${path}?${text}`, body: undefined };
}

/** For a route such as `POST /licenses/:key/renew`. Each `:name` is filled in from that field of `input`. */
export function requestToRoute(route: string, input: object = {}): AdminRequest {
  const [method, pattern = ""] = route.split(" ");
  const fields = new Map(Object.entries(input));
  const path = pattern.replace(/:(\w+)/g, (_, name: string) => {
    const value = String(fields.get(name) ?? "");
    fields.delete(name);
    // In a URL, an empty segment, "." or ".." would lead to another route.
    if (/^\.{0,2}$/.test(value)) {
      throw new LeaseholdError("BAD_REQUEST", `The ${name} must not be empty, or only dots.`);
    }
    return encodeURIComponent(value);
  });
  return requestToPath(method as Method, path, Object.fromEntries(fields));
}
