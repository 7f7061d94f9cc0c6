import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { ensureDirectory } from "../../platform/durable.ts";
import { type ErrorCode, LeaseholdError } from "../../platform/errors.ts";
import { acquireLock, type Lock, withLock } from "../../platform/lock.ts";
import { explain, RESTORE_REMEDY } from "../sqlite/driver.ts";
import { sampleOf } from "../sqlite/sample.ts";
import { CURRENT, createFile, type DatabaseFile, setFileAside } from "./database-file.ts";
import { finishInstall } from "./install.ts";
import { requireWritable, sizeOf } from "./layout.ts";
import { joinOpeners, recover, type Unlocked, unlockWith } from "./recovery.ts";

/** How many milliseconds to wait before a failed open is retried. There is one retry. */
export const RETRY_DELAY_MS = 500;

/** Describes why an unreadable database was replaced by an empty one. */
export interface Reset {
  cause: "key_lost" | "undecryptable" | "corrupt";
  /** The path to which the old file was moved. */
  setAside: string;
}

const RESET_CAUSE_BY_CODE: Partial<Record<ErrorCode, Reset["cause"]>> = {
  DATABASE_KEY_LOST: "key_lost",
  KEYSTORE_RESET: "key_lost",
  DATABASE_UNDECRYPTABLE: "undecryptable",
  DATABASE_CORRUPT: "corrupt",
};

export interface OpenRequest extends Omit<DatabaseFile, "keystore"> {
  name: string;
  disposable: boolean;
  /** Whether an unreadable file may be replaced: true if the data can be rehydrated or is disposable. */
  mayReset(): Promise<boolean>;
}

export interface OpenedFile extends Unlocked {
  dbFile: DatabaseFile;
  lock: Lock;
  reset?: Reset;
}

/**
 * Opens the file, with one retry. The file is replaced only if both tries report lost data, because a
 * keystore can wrongly report a missing key once.
 */
export async function openFile(request: OpenRequest): Promise<OpenedFile> {
  const explained = (error: unknown): LeaseholdError => explain(error, `open ${request.layout.file}`);
  try {
    return await attempt(request, false);
  } catch (first) {
    await request.system.sleep(RETRY_DELAY_MS);
    return attempt(request, explained(first).code in RESET_CAUSE_BY_CODE).catch((error: unknown) => {
      throw explained(error);
    });
  }
}

async function attempt(request: OpenRequest, firstTryFoundLoss: boolean): Promise<OpenedFile> {
  const { system, layout } = request;
  const { disk, settings } = system;
  requireWritable(layout);
  await ensureDirectory(disk, dirname(layout.file));
  return withLock(disk, layout.locks.maintenance, settings.open_timeout, async () => {
    // Nobody else can open the database while we hold the maintenance lock. So if the exclusive lock shows
    // that we are the only opener, that stays true after we exchange it for a shared lock.
    const alone = await disk.tryLock(layout.locks.openers, "exclusive");
    await alone?.release();
    const lock = await acquireLock(disk, layout.locks.openers, "shared", settings.open_timeout);
    try {
      if (alone) return { ...(await openAsOnlyOpener(request, firstTryFoundLoss)), lock };
      const dbFile = await openDatabaseFile(request);
      return { ...(await joinOpeners(dbFile)), dbFile, lock };
    } catch (error) {
      await lock.release();
      throw error;
    }
  });
}

async function openDatabaseFile({
  system,
  layout,
  rehydrates,
  name,
  disposable,
}: OpenRequest): Promise<DatabaseFile> {
  return { system, layout, rehydrates, keystore: await system.keystore(name, rehydrates || disposable) };
}

async function openAsOnlyOpener(
  request: OpenRequest,
  firstTryFoundLoss: boolean,
): Promise<Omit<OpenedFile, "lock">> {
  const { file } = request.layout;
  const dbFile = await openDatabaseFile(request);
  await finishInstall(dbFile);
  const sample = sampleOf(file);
  if (sample?.plaintext) {
    throw new LeaseholdError("DATABASE_NOT_ENCRYPTED", `${file} is a plaintext SQLite database.`, {
      remedy: "Move it to another directory, and take it over with `leasehold db adopt`.",
    });
  }
  try {
    if (sample) return { ...(await recover(dbFile, sample)), dbFile };
    await refuseEmptied(dbFile);
    return { ...unlockWith(dbFile, await createFile(dbFile)), dbFile };
  } catch (thrown) {
    const error = explain(thrown, `open ${file}`);
    const cause = RESET_CAUSE_BY_CODE[error.code];
    const nothingToLose = sizeOf(file) === 0 && error.code === "KEYSTORE_RESET";
    if (!firstTryFoundLoss || !cause || !(nothingToLose || (await request.mayReset()))) throw error;
    if (error.code === "KEYSTORE_RESET") await dbFile.keystore.setAside();
    const reset = nothingToLose ? undefined : { cause, setAside: await setFileAside(dbFile) };
    return { ...unlockWith(dbFile, await createFile(dbFile)), dbFile, reset };
  }
}

/**
 * Leasehold never leaves an empty database file. If the file is empty and has a key, something else truncated
 * it.
 */
async function refuseEmptied({ layout, keystore }: DatabaseFile): Promise<void> {
  if (!existsSync(layout.file) || !(await keystore.get(CURRENT))) return;
  throw new LeaseholdError("DATABASE_CORRUPT", `${layout.file} has been emptied.`, {
    remedy: RESTORE_REMEDY,
  });
}
