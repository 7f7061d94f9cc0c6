import { statfs } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import type { Keystore } from "../keystore/keystore.ts";
import { type KeystoreContext, openNamespace } from "../keystore/open.ts";
import { type Recipient, readRecord } from "../keystore/record.ts";
import { inheritRecoveryKey } from "../keystore/recovery/create.ts";
import type { RecoveryKey } from "../keystore/recovery/key.ts";
import { assertOwner } from "../keystore/rewrite.ts";
import { type KeystoreLocation, locateContext } from "../keystore/system.ts";
import { type Clock, systemClock } from "../platform/clock.ts";
import type { Disk } from "../platform/disk.ts";
import { type Log, silentLog } from "../platform/log.ts";
import { assertOwnDirectory } from "../platform/owner.ts";
import { loadConfig } from "../platform/settings/file.ts";
import type { Settings } from "../platform/settings/index.ts";
import { httpTransport } from "../transport/http.ts";
import type { Transport } from "../transport/transport.ts";
import { type Driver, loadDriver } from "./sqlite/driver.ts";

/** The environment that a database depends on. Tests replace parts of it. */
export interface System {
  dataDir: string;
  settings: Settings["database"];
  disk: Disk;
  log: Log;
  clock: Clock;
  driver: Driver;
  transport: Transport;
  random(): number;
  /** Unlike the clock's timers, this keeps the process alive. */
  sleep(delay: number): Promise<void>;
  /** The keystore warns when a key has no recovery key, unless the data is `replaceable`. */
  keystore(name: string, replaceable: boolean): Promise<Keystore>;
  /** Returns the public halves of the recovery keys that cover databases. */
  recoveryKeys(): Promise<Recipient[]>;
  inheritRecoveryKey(key: RecoveryKey): Promise<void>;
  /** Returns the free and total space of the disk that holds `path`, in bytes. */
  space(path: string): Promise<{ free: number; total: number }>;
}

export function systemOf(context: KeystoreContext, settings: Settings): System {
  // Any open database may be rekeyed, which rewrites the keystore's files.
  assertOwner(context);
  if (!settings.database.memory_only) assertOwnDirectory(context.dataDir);
  return {
    dataDir: context.dataDir,
    settings: settings.database,
    disk: context.disk,
    log: context.log,
    clock: systemClock,
    driver: loadDriver(),
    transport: (request) => httpTransport(settings.network)(request),
    random: Math.random,
    sleep,
    keystore: (name, replaceable) =>
      openNamespace(replaceable ? { ...context, log: silentLog } : context, `database/${name}`),
    recoveryKeys: async () =>
      (await readRecord(context))?.recovery.filter(({ databases }) => databases) ?? [],
    inheritRecoveryKey: (key) => inheritRecoveryKey(context, key),
    async space(path) {
      const { bavail, blocks, bsize } = await statfs(path);
      return { free: bavail * bsize, total: blocks * bsize };
    },
  };
}

export async function locateSystem(location: KeystoreLocation): Promise<System> {
  const context = await locateContext(location);
  const { settings } = await loadConfig({ dataDir: context.dataDir }, location.settings);
  return systemOf(context, settings);
}
