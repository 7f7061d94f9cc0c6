import { isObject, type JsonObject } from "../platform/json.ts";
import { isDate } from "./dates.ts";

export type OfflinePolicy = "window" | "budget";

/** What a licence grants. A lease also contains the terms, and its copy takes precedence over the licence file. */
export interface Terms {
  packages: string[];
  /** An earlier last day for some of the packages. */
  package_expiry: Record<string, string>;
  features: JsonObject;
  expiry_date: string;
  offline_policy: OfflinePolicy;
  heartbeat_interval_seconds: number;
  grace_seconds: number;
}

/** The characters need no escaping in JSON, a URL or a shell, so every client signs the same bytes. */
export function isPackageName(value: unknown): value is string {
  return typeof value === "string" && /^[A-Za-z0-9][A-Za-z0-9._:@+-]{0,127}$/.test(value);
}

export function isDatesByPackage(value: unknown): value is Record<string, string> {
  return isObject(value) && Object.values(value).every(isDate);
}

/** The last day on which the package may run; undefined if it is not in the licence. */
export function lastDayOf(terms: Terms, name: string): string | undefined {
  if (!terms.packages.includes(name)) return undefined;
  const own = Object.hasOwn(terms.package_expiry, name) ? terms.package_expiry[name] : undefined;
  return own !== undefined && own < terms.expiry_date ? own : terms.expiry_date;
}
