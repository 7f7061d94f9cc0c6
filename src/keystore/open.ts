import { createHash } from "node:crypto";
import { join } from "node:path";
import type { Disk } from "../platform/disk.ts";
import type { Log } from "../platform/log.ts";
import type { Settings } from "../platform/settings/index.ts";
import { fileKeystore } from "./file.ts";
import type { Keystore } from "./keystore.ts";

/** The agent's keys belong to this host. Keys to a customer's data must outlive a changed host id. */
export type Namespace = "agent" | "files" | `files/${string}` | `database/${string}`;

export interface KeystoreContext {
  dataDir: string;
  appName: string;
  hostId: string;
  settings: Settings["keystore"];
  disk: Disk;
  log: Log;
}

/** Opens one namespace, in the backend that the data directory is recorded to use. */
export async function openNamespace(context: KeystoreContext, namespace: Namespace): Promise<Keystore> {
  const { disk, dataDir, appName, hostId } = context;
  const key = createHash("sha256").update(`${appName}-keystore:${hostId}`).digest();
  const name = encodeURIComponent(namespace);
  const path = namespace === "agent" ? join(dataDir, "keystore.enc") : join(dataDir, "keys", `${name}.enc`);
  return fileKeystore(disk, path, join(dataDir, "locks", "keystore"), key);
}
