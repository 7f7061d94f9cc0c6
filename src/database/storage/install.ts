/**
 * Puts a file that was built elsewhere, by an adoption or a restore, in the place of a database.
 *
 * The change takes several renames and writes to the keystore. It is committed by the first rename, to
 * `NAME.db.incoming`. Whoever opens the database after a crash does the rest.
 */
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { ensureDirectory, moveFile, setAside } from "../../platform/durable.ts";
import { hasCode, LeaseholdError } from "../../platform/errors.ts";
import { withLock } from "../../platform/lock.ts";
import type { System } from "../system.ts";
import {
  CURRENT,
  type DatabaseFile,
  type DatabaseKey,
  PENDING,
  removeTemporary,
  verifyAndSyncTemporary,
} from "./database-file.ts";
import { layoutOf, requireWritable, SIDECARS } from "./layout.ts";

/** The keystore entry that holds the incoming file's key, and the label for what it replaces. */
const INCOMING = "incoming";

interface Incoming {
  key: string;
  label: string;
}

/** Runs `work` while nobody has the database open, and nobody can open it. The database need not exist. */
export async function withClosedFile<T>(
  system: System,
  name: string,
  work: (dbFile: DatabaseFile) => Promise<T>,
): Promise<T> {
  const { disk, settings } = system;
  const layout = layoutOf(system.dataDir, name);
  if (settings.memory_only) {
    throw new LeaseholdError(
      "USAGE",
      "database.memory_only is set, so no database is stored on this device.",
    );
  }
  requireWritable(layout);
  await ensureDirectory(disk, dirname(layout.file));
  return withLock(disk, layout.locks.maintenance, settings.open_timeout, async () => {
    const alone = await disk.tryLock(layout.locks.openers, "exclusive");
    if (!alone) {
      throw new LeaseholdError("BUSY", `The database ${layout.file} is open.`, {
        remedy: "Close the application that uses it, and try again.",
      });
    }
    await alone.release();
    const dbFile = { system, layout, rehydrates: false, keystore: await system.keystore(name, false) };
    await finishInstall(dbFile);
    try {
      return await work(dbFile);
    } finally {
      await removeTemporary(dbFile);
    }
  });
}

/** Makes the temporary file the database. Returns the path of the former database, if there was one. */
export async function install(dbFile: DatabaseFile, { key, fileKey }: DatabaseKey): Promise<string | null> {
  const { system, layout, keystore } = dbFile;
  await verifyAndSyncTemporary(dbFile, fileKey);
  // The former keys must be kept, so find out now if they cannot be read.
  await Promise.all([keystore.get(CURRENT), keystore.get(PENDING)]).catch((error: unknown) => {
    if (!hasCode(error, "KEYSTORE_RESET")) throw error;
    return keystore.setAside();
  });
  const stamp = new Date(system.clock.now()).toISOString().replace(/[-:]|\.\d+/g, "");
  const incoming: Incoming = {
    key: key.toString("hex"),
    label: `aside-${stamp}-${randomBytes(4).toString("hex")}`,
  };
  const aside = existsSync(layout.file) ? `${layout.file}.${incoming.label}` : null;
  await keystore.set(INCOMING, Buffer.from(JSON.stringify(incoming)));
  await moveFile(system.disk, layout.temporary, layout.incoming);
  await finishInstall(dbFile);
  return aside;
}

/** Completes a committed installation, if there is one. Each step can be repeated after a crash. */
export async function finishInstall(dbFile: DatabaseFile): Promise<void> {
  const { system, layout, keystore } = dbFile;
  if (!existsSync(layout.incoming)) return;
  // The process that committed may have been killed before it synced the directory.
  await system.disk.syncDirectory(dirname(layout.file));
  const entry = await keystore.get(INCOMING);
  if (entry) await makeWayFor(dbFile, JSON.parse(entry.toString()));
  // If the database is still in place, the keystore lost the entry, and the incoming file has no key.
  if (existsSync(layout.file)) await setAside(system.disk, layout.incoming);
  else await moveFile(system.disk, layout.incoming, layout.file);
}

/** Sets the former file and its keys aside, under the names that a reset uses, and stores the new key. */
async function makeWayFor({ system, layout, keystore }: DatabaseFile, incoming: Incoming): Promise<void> {
  for (const suffix of ["", ...SIDECARS]) {
    const path = layout.file + suffix;
    if (existsSync(path)) await moveFile(system.disk, path, `${layout.file}.${incoming.label}${suffix}`);
  }
  for (const name of [CURRENT, PENDING]) {
    const former = await keystore.get(name);
    // When this is repeated, `create` keeps the key that was saved first.
    if (former) await keystore.create(`${incoming.label}-${name}`, former);
  }
  await keystore.set(CURRENT, Buffer.from(incoming.key, "hex"));
  await keystore.delete(PENDING);
  await keystore.delete(INCOMING);
}
