import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { DEFAULT_APP_NAME, defaultDataDirectory } from "../platform/paths.ts";
import type { SettingsInput } from "../platform/settings/index.ts";
import { loadVendor, type Vendor } from "../protocol/vendor.ts";
import { type Config, loadConfig } from "./config.ts";
import type { CommonOptions } from "./options.ts";

export interface DeviceOptions extends CommonOptions {
  vendor?: string;
}

export const VENDOR_FLAG = ["--vendor <file>", "the vendor file (default: the agent's copy)"] as const;

/** Where a command on a customer's machine works. */
export interface Device extends Config {
  dataDir: string;
  appName: string;
  /** Undefined where no agent has run and none was named: files and databases need no vendor. */
  vendor: Vendor | undefined;
}

export async function locateDevice(options: DeviceOptions, flags: SettingsInput = {}): Promise<Device> {
  const given = { ...flags, agent: { ...flags.agent, vendor: options.vendor } };
  const describe = (config: Config, directory: string | undefined): Device => {
    const copy = directory && join(directory, "vendor.json");
    const vendorPath = config.settings.agent.vendor ?? (copy && existsSync(copy) ? copy : undefined);
    const vendor = vendorPath === undefined ? undefined : loadVendor(vendorPath);
    const appName = config.settings.app.name ?? vendor?.file.app_name ?? DEFAULT_APP_NAME;
    return { ...config, vendor, appName, dataDir: resolve(directory ?? defaultDataDirectory(appName)) };
  };
  // Without --data-dir the application's name gives the directory, which then has settings of its own.
  const dataDir = options.dataDir ?? describe(await loadConfig(options, given), undefined).dataDir;
  return describe(await loadConfig({ ...options, dataDir }, given), dataDir);
}
