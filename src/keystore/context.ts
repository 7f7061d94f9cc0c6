import type { Disk } from "../platform/disk.ts";
import type { Log } from "../platform/log.ts";
import type { Settings } from "../platform/settings/index.ts";

/** The agent's keys belong to this host. Keys to a customer's data must outlive a changed host id. */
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
