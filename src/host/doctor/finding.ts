import { toLeaseholdError } from "../../platform/errors.ts";

export const CHECKS = [
  "settings",
  "permissions",
  "disk",
  "keystore",
  "clock",
  "dns",
  "proxy",
  "tls",
  "server",
  "socket",
  "license",
] as const;

export type Check = (typeof CHECKS)[number];

export interface Finding {
  check: Check;
  /** A `warning` stops nothing yet. */
  status: "ok" | "warning" | "failed" | "skipped";
  message: string;
  remedy?: string | undefined;
  /** An error code, a verdict's reason or an alert's name. */
  code?: string | undefined;
}

export function ok(check: Check, message: string): Finding {
  return { check, status: "ok", message };
}

export function skipped(check: Check, message: string): Finding {
  return { check, status: "skipped", message };
}

export function warning(check: Check, message: string, remedy: string): Finding {
  return { check, status: "warning", message, remedy };
}

export function failed(check: Check, message: string, remedy: string): Finding {
  return { check, status: "failed", message, remedy };
}

export const ASK_SUPPORT = "Send the vendor a report from `leasehold doctor --bundle FILE`.";

export function failedWith(check: Check, thrown: unknown): Finding {
  const { message, remedy = ASK_SUPPORT, code } = toLeaseholdError(thrown);
  return { ...failed(check, message, remedy), code };
}
