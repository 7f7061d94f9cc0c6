import { launchd } from "./launchd.ts";
import { rcd } from "./rcd.ts";
import { systemd } from "./systemd.ts";
import { windows } from "./windows.ts";

export const MANAGERS = { systemd, "rc.d": rcd, launchd, windows };
export type ManagerName = keyof typeof MANAGERS;

const NATIVE: Partial<Record<NodeJS.Platform, ManagerName>> = {
  freebsd: "rc.d",
  darwin: "launchd",
  win32: "windows",
};

export function nativeManager(): ManagerName {
  return NATIVE[process.platform] ?? "systemd";
}
