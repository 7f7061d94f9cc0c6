import { LeaseholdError } from "../../platform/errors.ts";
import { deriveFileKey, type FileKey, newKey } from "../sqlite/cipher.ts";
import { traitsOf } from "../sqlite/copy.ts";
import { requireIntegrity, runInWorker, runWithFallback } from "../sqlite/job.ts";
import type { ReopenableConnection } from "../sqlite/reopenable-connection.ts";
import { CURRENT, type DatabaseFile, PENDING, promote, removeTemporary } from "../storage/database-file.ts";
import type { Unlocked } from "../storage/recovery.ts";
import { exportBlocking, exportInBackground } from "./export.ts";
import { rekeyInPlace } from "./in-place.ts";
import type { Diagnostics } from "./preconditions.ts";
import { allowsBackgroundWork, deferBecause, logStep, requireClosable, requireOpen } from "./rotation.ts";

/** A WAL larger than this is checkpointed in a worker thread, because that takes noticeable time. */
const LARGE_WAL_BYTES = 256 * 1024;

export type Method = "export" | "blocking export" | "in place";

/** An open database file. `key` is always the key that currently encrypts it. */
export interface Session extends Omit<Unlocked, "connection"> {
  dbFile: DatabaseFile;
  reopenable: ReopenableConnection;
}

interface Attempt extends Pick<Session, "dbFile" | "reopenable"> {
  diagnostics: Diagnostics;
}

/**
 * Makes one rekey attempt with one method. The caller holds the maintenance lock. At every step, the keystore
 * contains the key that decrypts the file.
 */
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
  // An in-place rekey keeps no copy of the old pages, so check them first.
  if (method === "in place") await checkIntegrity(attempt, from);
  // If an earlier `promote` failed, the file's key is only in the pending slot. Save it as the current key
  // before that slot is overwritten.
  if (!(await dbFile.keystore.get(CURRENT))?.equals(old)) await dbFile.keystore.set(CURRENT, old);
  await savePending(dbFile, next);
  try {
    requireOpen(reopenable);
    const rotation = {
      ...attempt,
      from,
      to,
      traits: traitsOf(reopenable.connection),
      switched: () => Object.assign(session, { key: next, fileKey: to }),
    };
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

/** Saves the new key and reads it back, because the file will soon be unreadable without it. */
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
    await runWithFallback(
      dbFile.system.driver,
      { path: dbFile.layout.file, key, check: true },
      reopenable.applySetup,
    );
  } else requireIntegrity(reopenable.pragma("integrity_check(1)"));
}

/**
 * Removes the copy and the pending key. Errors are ignored so that they do not hide why the rekey stopped.
 * The next open removes anything that is left.
 */
async function undo(dbFile: DatabaseFile): Promise<void> {
  await Promise.allSettled([removeTemporary(dbFile), dbFile.keystore.delete(PENDING)]);
}
