import type { Disk } from "../platform/disk.ts";
import type { Log } from "../platform/log.ts";
import type { Settings } from "../platform/settings/index.ts";

/**
 * A group of keys that are stored together. The agent's keys are bound to this host. The keys to a customer's
 * files and databases must still work after the host id changes.
 */
export type Namespace = "agent" | "files" | `files/${string}` | `database/${string}`;

export function isNamespace(text: unknown): text is Namespace {
  return typeof text === "string" && /^(agent|files|(files|database)\/\P{Cs}+)$/u.test(text);
}

export interface KeystoreContext {
  dataDir: string;
  appName: string;
  hostId: string;
  settings: Settings["keystore"];
  disk: Disk;
  log: Log;
}
