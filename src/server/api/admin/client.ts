import { type ErrorBody, LeaseholdError } from "../../../platform/errors.ts";
import { parseObject } from "../../../platform/json.ts";
import { type HttpRequest, type HttpResponse, type Transport, urlOf } from "../../../transport/transport.ts";

export const ADMIN_PREFIX = "/api/v1/admin";
const MAX_REPLY_BYTES = 256 * 1024 * 1024;

/** Calls the admin API. `input` is the query of a GET or DELETE, and otherwise the body. A refusal is thrown. */
export type AdminClient = <Output = unknown>(
  method: HttpRequest["method"],
  path: string,
  input?: object,
  options?: { idempotencyKey?: string | undefined },
) => Promise<Output>;

export function adminClient(transport: Transport, serverUrl: string, token?: string): AdminClient {
  return async (method, path, input = {}, { idempotencyKey } = {}) => {
    const hasBody = method !== "GET" && method !== "DELETE";
    const response = await transport({
      method,
      url: urlOf(serverUrl, ADMIN_PREFIX + path) + (hasBody ? "" : queryOf(input)),
      headers: {
        ...(token !== undefined && { authorization: `Bearer ${token}` }),
        ...(idempotencyKey !== undefined && { "idempotency-key": idempotencyKey }),
        ...(hasBody && { "content-type": "application/json" }),
      },
      body: hasBody ? JSON.stringify(input) : undefined,
      limit: MAX_REPLY_BYTES,
    });
    return outputOf(response);
  };
}

function queryOf(input: object): string {
  const query = new URLSearchParams();
  for (const [name, values] of Object.entries(input)) {
    for (const value of [values ?? []].flat()) query.append(name, String(value));
  }
  return query.size > 0 ? `?${query}` : "";
}

function outputOf<Output>({ status, body }: HttpResponse): Output {
  if (status >= 300) {
    const refusal = parseObject(body);
    if (typeof refusal?.code !== "string" || typeof refusal.error !== "string") throw notAdminApi(status);
    throw LeaseholdError.fromJSON(refusal as unknown as ErrorBody);
  }
  try {
    return JSON.parse(body);
  } catch {
    throw notAdminApi(status);
  }
}

function notAdminApi(status: number): LeaseholdError {
  return new LeaseholdError("BAD_REPLY", `What answered, with status ${status}, is not the admin API.`, {
    remedy: "Check the server's URL, and any proxy in between.",
  });
}
