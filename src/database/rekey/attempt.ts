import { LeaseholdError } from "../../platform/errors.ts";
import { deriveFileKey, type FileKey, newKey } from "../sqlite/cipher.ts";
import { requireSound, runInWorker } from "../sqlite/job.ts";
import type { Link } from "../sqlite/reopenable-connection.ts";
import { CURRENT, PENDING, promote, removeTemporary, type Vault } from "../storage/database-file.ts";
import type { Unlocked } from "../storage/recovery.ts";
import { exportBlocking, exportInBackground } from "./export.ts";
import { rekeyInPlace } from "./in-place.ts";
import type { Diagnostics } from "./preconditions.ts";
import {
  allowsBackgroundWork,
  deferBecause,
  reached,
  requireClosable,
  requireOpen,
  runJob,
} from "./rotation.ts";

/** Above this a checkpoint takes long enough to be worth a thread. */
const LARGE_WAL_BYTES = 256 * 1024;

export type Method = "export" | "blocking export" | "in place";

/** An open file. `key` is always the one that it is under. */
export interface Session extends Omit<Unlocked, "connection"> {
  vault: Vault;
  link: Link;
}

interface Attempt extends Pick<Session, "vault" | "link"> {
  diagnostics: Diagnostics;
}

/** One try by one method. The caller holds the gate. Whatever happens, the keystore has the file's key. */
export async function rekeyOnce(session: Session, method: Method, diagnostics: Diagnostics): Promise<void> {
  const { vault, link, key: old } = session;
  const attempt = { vault, link, diagnostics };
  const next = newKey();
  const salt = Buffer.from(link.pragma("cipher_salt"), "hex");
  const [from, to] = await Promise.all([
    session.fileKey ?? deriveFileKey(old, salt),
    deriveFileKey(next, method === "in place" ? salt : undefined),
  ]);
  await checkpoint(attempt, from);
  // There will be no going back to these pages, so they must be sound.
  if (method === "in place") await checkIntegrity(attempt, from);
  // After a promotion that failed, the pending slot holds the file's only key.
  if (!(await vault.keystore.get(CURRENT))?.equals(old)) await vault.keystore.set(CURRENT, old);
  await savePending(vault, next);
  const rotation = {
    ...attempt,
    from,
    to,
    switched: () => Object.assign(session, { key: next, fileKey: to }),
  };
  try {
    requireOpen(link);
    if (method === "in place") rekeyInPlace(rotation);
    else if (method === "export" && allowsBackgroundWork(link)) await exportInBackground(rotation);
    else await exportBlocking(rotation);
  } finally {
    if (session.key === old) await undo(vault);
  }
  reached(vault, "reopened");
  await checkIntegrity(attempt, to);
  reached(vault, "verified");
  await promote(vault, next);
  reached(vault, "promoted");
}

async function checkpoint(attempt: Attempt, key: FileKey): Promise<void> {
  const { vault, link, diagnostics } = attempt;
  requireOpen(link);
  if (diagnostics.wal_size_bytes > LARGE_WAL_BYTES && allowsBackgroundWork(link)) {
    const sql = "PRAGMA wal_checkpoint(PASSIVE)";
    await runInWorker(vault.system.driver, { path: vault.layout.file, key, sql });
    requireOpen(link);
  }
  requireClosable(attempt);
  if (link.pragma("wal_checkpoint(TRUNCATE)") !== "0") deferBecause(attempt, "wal_checkpointed");
}

/** Reads it back, because the file is about to depend on it. */
async function savePending(vault: Vault, key: Buffer): Promise<void> {
  await vault.keystore.set(PENDING, key);
  if (!(await vault.keystore.get(PENDING))?.equals(key)) {
    throw new LeaseholdError("KEYSTORE_UNREACHABLE", "The keystore did not keep the database's new key.", {
      remedy: "Run leasehold doctor to check the keystore.",
    });
  }
  reached(vault, "pending");
}

async function checkIntegrity(attempt: Attempt, key: FileKey): Promise<void> {
  const { vault, link } = attempt;
  if (!link.connection.open || allowsBackgroundWork(link)) {
    await runJob(attempt, { path: vault.layout.file, key, check: true });
  } else requireSound(link.pragma("integrity_check(1)"));
}

/** What cannot be tidied now is tidied by the next opening, and must not hide why the rekey stopped. */
async function undo(vault: Vault): Promise<void> {
  await Promise.allSettled([removeTemporary(vault), vault.keystore.delete(PENDING)]);
}
