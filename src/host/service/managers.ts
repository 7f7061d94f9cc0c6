import { existsSync } from "node:fs";
import { launchd } from "./launchd.ts";
import { PFSENSE_MARKER, pfsense, rcd } from "./rcd.ts";
import { systemd } from "./systemd.ts";
import { windows } from "./windows.ts";

export const MANAGERS = { systemd, "rc.d": rcd, pfsense, launchd, windows };
export type ManagerName = keyof typeof MANAGERS;

const NATIVE: Partial<Record<NodeJS.Platform, ManagerName>> = {
  freebsd: "rc.d",
  darwin: "launchd",
  win32: "windows",
};

export function nativeManager(): ManagerName {
  if (process.platform === "freebsd" && existsSync(PFSENSE_MARKER)) return "pfsense";
  return NATIVE[process.platform] ?? "systemd";
}
