import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { ensureDirectory } from "../../platform/durable.ts";
import { type ErrorCode, LeaseholdError } from "../../platform/errors.ts";
import { acquireLock, type Lock, withLock } from "../../platform/lock.ts";
import { explain, RESTORE_REMEDY } from "../sqlite/driver.ts";
import { sampleOf } from "../sqlite/sample.ts";
import { CURRENT, createFile, setFileAside, type Vault } from "./database-file.ts";
import { requireWritable, sizeOf } from "./layout.ts";
import { join, recover, type Unlocked, unlockWith } from "./recovery.ts";

/** How long a failed opening waits before its one retry. */
export const RETRY_DELAY_MS = 500;

/** The database was started afresh. */
export interface Reset {
  cause: "key_lost" | "undecryptable" | "corrupt";
  /** Where the old file now is. */
  setAside: string;
}

const LOSSES: Partial<Record<ErrorCode, Reset["cause"]>> = {
  DATABASE_KEY_LOST: "key_lost",
  KEYSTORE_RESET: "key_lost",
  DATABASE_UNDECRYPTABLE: "undecryptable",
  DATABASE_CORRUPT: "corrupt",
};

export interface Opening extends Omit<Vault, "keystore"> {
  name: string;
  disposable: boolean;
  /** Whether there is something to rehydrate from, or nothing to lose. */
  mayReset(): Promise<boolean>;
}

export interface Opened extends Unlocked {
  vault: Vault;
  lock: Lock;
  reset?: Reset;
}

/** Only a loss that both tries agree on is believed: a keystore can answer with nothing once. */
export async function openFile(opening: Opening): Promise<Opened> {
  const explained = (error: unknown): LeaseholdError => explain(error, `open ${opening.layout.file}`);
  try {
    return await attempt(opening, false);
  } catch (first) {
    await opening.system.sleep(RETRY_DELAY_MS);
    return attempt(opening, explained(first).code in LOSSES).catch((error: unknown) => {
      throw explained(error);
    });
  }
}

async function attempt(opening: Opening, seemedLost: boolean): Promise<Opened> {
  const { system, layout } = opening;
  const { disk, settings } = system;
  requireWritable(layout);
  await ensureDirectory(disk, dirname(layout.file));
  return withLock(disk, layout.locks.gate, settings.open_timeout, async () => {
    // Once the gate is ours, whoever is alone stays alone, so the exclusive lock can make way for a shared one.
    const alone = await disk.tryLock(layout.locks.openers, "exclusive");
    await alone?.release();
    const lock = await acquireLock(disk, layout.locks.openers, "shared", settings.open_timeout);
    try {
      if (alone) return { ...(await openAlone(opening, seemedLost)), lock };
      const vault = await openVault(opening);
      return { ...(await join(vault)), vault, lock };
    } catch (error) {
      await lock.release();
      throw error;
    }
  });
}

async function openVault({ system, layout, rehydrates, name, disposable }: Opening): Promise<Vault> {
  return { system, layout, rehydrates, keystore: await system.keystore(name, rehydrates || disposable) };
}

async function openAlone(opening: Opening, seemedLost: boolean): Promise<Omit<Opened, "lock">> {
  const { file } = opening.layout;
  const sample = sampleOf(file);
  if (sample?.plaintext) {
    throw new LeaseholdError("DATABASE_NOT_ENCRYPTED", `${file} is a plaintext SQLite database.`, {
      remedy: "Move it away, then ATTACH it with KEY '' to the new database and copy its tables.",
    });
  }
  const vault = await openVault(opening);
  try {
    if (sample) return { ...(await recover(vault, sample)), vault };
    await refuseEmptied(vault);
    return { ...unlockWith(vault, await createFile(vault)), vault };
  } catch (thrown) {
    const error = explain(thrown, `open ${file}`);
    const cause = LOSSES[error.code];
    const nothingToLose = sizeOf(file) === 0 && error.code === "KEYSTORE_RESET";
    if (!seemedLost || !cause || !(nothingToLose || (await opening.mayReset()))) throw error;
    if (error.code === "KEYSTORE_RESET") await vault.keystore.setAside();
    const reset = nothingToLose ? undefined : { cause, setAside: await setFileAside(vault) };
    return { ...unlockWith(vault, await createFile(vault)), vault, reset };
  }
}

/** We never leave an empty file, so one that has a key was cut short by something else. */
async function refuseEmptied({ layout, keystore }: Vault): Promise<void> {
  if (!existsSync(layout.file) || !(await keystore.get(CURRENT))) return;
  throw new LeaseholdError("DATABASE_CORRUPT", `${layout.file} has been emptied.`, {
    remedy: RESTORE_REMEDY,
  });
}
