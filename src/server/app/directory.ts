/** The files of the server's data directory that are not its database. */
import { join } from "node:path";
import { systemDisk } from "../../platform/disk.ts";
import { replaceFile } from "../../platform/durable.ts";
import type { VendorFile } from "../../protocol/vendor.ts";

/** What `server init` made. */
export interface Initialized {
  app_name: string;
  server_url: string;
  /** An owner's. It is stored nowhere. */
  admin_token: string;
  vendor_file: string;
  /** To be moved offline. */
  root_key_file: string;
  wrapping_key_file: string;
}

export const vendorFilePath = (dataDir: string): string => join(dataDir, "vendor.json");
export const rootKeyPath = (dataDir: string): string => join(dataDir, "root.key");

export function writeVendorFile(path: string, file: VendorFile): Promise<void> {
  return replaceFile(systemDisk, path, `${JSON.stringify(file, null, 2)}\n`, { mode: 0o644 });
}
