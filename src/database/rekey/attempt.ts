import { LeaseholdError } from "../../platform/errors.ts";
import { deriveFileKey, type FileKey, newKey } from "../sqlite/cipher.ts";
import { requireIntegrity, runInWorker } from "../sqlite/job.ts";
import type { ReopenableConnection } from "../sqlite/reopenable-connection.ts";
import { CURRENT, type DatabaseFile, PENDING, promote, removeTemporary } from "../storage/database-file.ts";
import type { Unlocked } from "../storage/recovery.ts";
import { exportBlocking, exportInBackground } from "./export.ts";
import { rekeyInPlace } from "./in-place.ts";
import type { Diagnostics } from "./preconditions.ts";
import {
  allowsBackgroundWork,
  deferBecause,
  logStep,
  requireClosable,
  requireOpen,
  runJob,
} from "./rotation.ts";

/** Above this a checkpoint takes long enough to be worth a thread. */
const LARGE_WAL_BYTES = 256 * 1024;

export type Method = "export" | "blocking export" | "in place";

/** An open file. `key` is always the one that it is under. */
export interface Session extends Omit<Unlocked, "connection"> {
  dbFile: DatabaseFile;
  reopenable: ReopenableConnection;
}

interface Attempt extends Pick<Session, "dbFile" | "reopenable"> {
  diagnostics: Diagnostics;
}

/** One try by one method. The caller holds the gate. Whatever happens, the keystore has the file's key. */
export async function rekeyOnce(session: Session, method: Method, diagnostics: Diagnostics): Promise<void> {
  const { dbFile, reopenable, key: old } = session;
  const attempt = { dbFile, reopenable, diagnostics };
  const next = newKey();
  const salt = Buffer.from(reopenable.pragma("cipher_salt"), "hex");
  const [from, to] = await Promise.all([
    session.fileKey ?? deriveFileKey(old, salt),
    deriveFileKey(next, method === "in place" ? salt : undefined),
  ]);
  await checkpoint(attempt, from);
  // There will be no going back to these pages, so they must be sound.
  if (method === "in place") await checkIntegrity(attempt, from);
  // After a promotion that failed, the pending slot holds the file's only key.
  if (!(await dbFile.keystore.get(CURRENT))?.equals(old)) await dbFile.keystore.set(CURRENT, old);
  await savePending(dbFile, next);
  const rotation = {
    ...attempt,
    from,
    to,
    switched: () => Object.assign(session, { key: next, fileKey: to }),
  };
  try {
    requireOpen(reopenable);
    if (method === "in place") rekeyInPlace(rotation);
    else if (method === "export" && allowsBackgroundWork(reopenable)) await exportInBackground(rotation);
    else await exportBlocking(rotation);
  } finally {
    if (session.key === old) await undo(dbFile);
  }
  logStep(dbFile, "reopened");
  await checkIntegrity(attempt, to);
  logStep(dbFile, "verified");
  await promote(dbFile, next);
  logStep(dbFile, "promoted");
}

async function checkpoint(attempt: Attempt, key: FileKey): Promise<void> {
  const { dbFile, reopenable, diagnostics } = attempt;
  requireOpen(reopenable);
  if (diagnostics.wal_size_bytes > LARGE_WAL_BYTES && allowsBackgroundWork(reopenable)) {
    const sql = "PRAGMA wal_checkpoint(PASSIVE)";
    await runInWorker(dbFile.system.driver, { path: dbFile.layout.file, key, sql });
    requireOpen(reopenable);
  }
  requireClosable(attempt);
  if (reopenable.pragma("wal_checkpoint(TRUNCATE)") !== "0") deferBecause(attempt, "wal_checkpointed");
}

/** Reads it back, because the file is about to depend on it. */
async function savePending(dbFile: DatabaseFile, key: Buffer): Promise<void> {
  await dbFile.keystore.set(PENDING, key);
  if (!(await dbFile.keystore.get(PENDING))?.equals(key)) {
    throw new LeaseholdError("KEYSTORE_UNREACHABLE", "The keystore did not keep the database's new key.", {
      remedy: "Run leasehold doctor to check the keystore.",
    });
  }
  logStep(dbFile, "pending");
}

async function checkIntegrity(attempt: Attempt, key: FileKey): Promise<void> {
  const { dbFile, reopenable } = attempt;
  if (!reopenable.connection.open || allowsBackgroundWork(reopenable)) {
    await runJob(attempt, { path: dbFile.layout.file, key, check: true });
  } else requireIntegrity(reopenable.pragma("integrity_check(1)"));
}

/** What cannot be tidied now is tidied by the next opening, and must not hide why the rekey stopped. */
async function undo(dbFile: DatabaseFile): Promise<void> {
  await Promise.allSettled([removeTemporary(dbFile), dbFile.keystore.delete(PENDING)]);
}
