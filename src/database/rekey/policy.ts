/** Runs a complete rekey: checks the preconditions, and decides how to respond to each kind of failure. */
import { hasCode, type LeaseholdError } from "../../platform/errors.ts";
import { acquireLock, type Lock } from "../../platform/lock.ts";
import type { Records } from "../records/records.ts";
import { explain } from "../sqlite/driver.ts";
import { createFile, setFileAside } from "../storage/database-file.ts";
import { requireWritable } from "../storage/layout.ts";
import type { Reset } from "../storage/open.ts";
import { unlockWith } from "../storage/recovery.ts";
import { type Method, rekeyOnce, type Session } from "./attempt.ts";
import { type Diagnostics, diagnose, preconditionError } from "./preconditions.ts";
import { requireClosable, requireOpen } from "./rotation.ts";

const MAINTENANCE_LOCK_TIMEOUT = 1000;

export interface RekeyPlan {
  session: Session;
  records: Records;
  method: Method;
  /** Whether to retry with a blocking export if the application writes during the background export. */
  mayBlock: boolean;
  /** False if the application has asked this rekey to wait. */
  allowed: boolean;
  isSynced(): Promise<boolean>;
  mayReset(): Promise<boolean>;
}

/** Returns a `Reset` if the file was corrupt and has been replaced by a new one. */
export async function rekey(plan: RekeyPlan): Promise<Reset | undefined> {
  const { session, records } = plan;
  const { dbFile, reopenable } = session;
  // This comes before `isSynced`, which may use a network that the application is waiting for.
  if (!plan.allowed) {
    requireOpen(reopenable);
    throw preconditionError("application_ready", await diagnose(dbFile, reopenable));
  }
  const synced = await plan.isSynced().catch(() => false);
  const maintenance = await acquireMaintenanceLock(session);
  try {
    requireOpen(reopenable);
    const diagnostics = await diagnose(dbFile, reopenable);
    if (!maintenance || diagnostics.active_connections > 1)
      throw preconditionError("no_other_connection", diagnostics);
    if (!synced) throw preconditionError("synced", diagnostics);
    if (diagnostics.free_space_bytes < diagnostics.required_min_bytes)
      throw preconditionError("free_space", diagnostics);
    requireClosable({ reopenable, diagnostics });
    await records.emit({ event: "resume_local_rekey_start" });
    return await rekeyOrRecover(plan, diagnostics);
  } finally {
    await maintenance?.release();
  }
}

function acquireMaintenanceLock({ dbFile: { system, layout } }: Session): Promise<Lock | undefined> {
  return acquireLock(system.disk, layout.locks.maintenance, "exclusive", MAINTENANCE_LOCK_TIMEOUT).catch(
    (error: unknown) => {
      if (hasCode(error, "BUSY")) return undefined;
      throw error;
    },
  );
}

async function rekeyOrRecover(plan: RekeyPlan, diagnostics: Diagnostics): Promise<Reset | undefined> {
  const { session, records } = plan;
  const { key: old, reopenable } = session;
  const failed = ({ code }: LeaseholdError, recovery: "retry" | "rehydrate" | "abort"): Promise<void> =>
    records.emit({ event: "resume_local_rekey_failure", error_class: code, recovery });

  let error = await failureOf(plan, plan.method, diagnostics);
  if (error && session.key === old && reopenable.connection.open) {
    await failed(error, "retry");
    error = await failureOf(plan, plan.method === "in place" ? "export" : plan.method, diagnostics);
  }
  if (!error) return undefined;
  const corrupt = hasCode(error, "DATABASE_CORRUPT", "DATABASE_UNDECRYPTABLE");
  if (corrupt && (await plan.mayReset())) {
    await failed(error, "rehydrate");
    return replaceWithEmpty(session, diagnostics);
  }
  // If the original file is damaged, the application may keep using it. If the rekey may have caused the
  // damage, close the database.
  if (corrupt && session.key !== old) reopenable.connection.close();
  await failed(error, "abort");
  throw error;
}

/**
 * Makes one attempt and returns its error, if any. A deferral or a cancellation is not a failure, and is
 * thrown.
 */
async function failureOf(
  plan: RekeyPlan,
  method: Method,
  diagnostics: Diagnostics,
): Promise<LeaseholdError | undefined> {
  const { layout } = plan.session.dbFile;
  try {
    requireWritable(layout);
    await rekeyOnce(plan.session, method, diagnostics);
    return undefined;
  } catch (thrown) {
    const error = explain(thrown, `rekey ${layout.file}`);
    const writtenDuringExport = error.details?.check === "no_commit_meanwhile" && method === "export";
    if (writtenDuringExport && plan.mayBlock) return failureOf(plan, "blocking export", diagnostics);
    if (hasCode(error, "REKEY_PRECONDITION_FAILED", "CANCELLED")) throw error;
    return error;
  }
}

async function replaceWithEmpty(session: Session, diagnostics: Diagnostics): Promise<Reset> {
  const { dbFile, reopenable } = session;
  requireClosable({ reopenable, diagnostics });
  // Until the new file exists, the application sees an empty, read-only database.
  const resume = reopenable.suspend();
  const placeholder = dbFile.system.driver.open(":memory:").exec("PRAGMA query_only = ON");
  reopenable.connection = placeholder;
  try {
    const setAside = await setFileAside(dbFile);
    const keys = await createFile(dbFile);
    requireOpen(reopenable);
    Object.assign(session, keys);
    resume(unlockWith(dbFile, keys).connection);
    return { cause: "corrupt", setAside };
  } finally {
    placeholder.close();
  }
}
