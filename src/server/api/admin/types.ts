/** The types of the admin client. They are derived from the table of routes, so they cannot fall out of step. */
import type { ADMIN_ROUTES } from "./routes.ts";

type Routes = { [Route in (typeof ADMIN_ROUTES)[number] as Route["name"]]: NonNullable<Route["types"]> };

/** A method and a path below `/api/v1/admin`, such as `"POST /licenses/:key/renew"`. */
export type AdminRouteName = keyof Routes;

/** What a route takes: the parameters of its path, together with its query or body. */
export type AdminInput<Name extends AdminRouteName> = Routes[Name]["input"];

/** What a route answers. */
export type AdminOutput<Name extends AdminRouteName> = Routes[Name]["output"];

export interface CallOptions {
  /** For 30 days, a repeat of the call with this key changes nothing and gets the first reply. */
  idempotencyKey?: string | undefined;
}

/** The input may be left out if the route requires no field. */
export type CallArguments<Name extends AdminRouteName> =
  Record<never, never> extends AdminInput<Name>
    ? [input?: AdminInput<Name>, options?: CallOptions]
    : [input: AdminInput<Name>, options?: CallOptions];

/**
 * Calls a route of the admin API, with its input and output type-checked.
 *
 * @throws {LeaseholdError} With the server's own code if it refuses, such as `UNAUTHORIZED`, `FORBIDDEN`,
 * `BAD_REQUEST` or `UNKNOWN_LICENSE`. `SERVER_UNREACHABLE`, `TLS_UNTRUSTED` or `PROXY_FAILED` if no reply arrives, and
 * `BAD_REPLY` if what answers is not the admin API.
 */
export type AdminApi = <Name extends AdminRouteName>(
  route: Name,
  ...rest: CallArguments<Name>
) => Promise<AdminOutput<Name>>;
