import { Worker } from "node:worker_threads";
import { LeaseholdError } from "../../platform/errors.ts";
import type { FileKey } from "./cipher.ts";
import { type Connection, type Driver, keyingSql, RESTORE_REMEDY } from "./driver.ts";

/** A long-running SQL task that uses its own connection. */
export interface Job {
  path: string;
  key: FileKey;
  /** One script, or several that run in turn. */
  sql?: string | string[];
  /** Whether the SQL may write to SQLite's own tables. */
  unsafe?: boolean;
  /** Whether to run `integrity_check` after the SQL. */
  check?: boolean;
}

// The check is for damage to the file. Rows that break the application's CHECK constraints do not count.
const BEFORE_CHECK = "PRAGMA ignore_check_constraints = ON";
const CHECK = "integrity_check(1)";

// The worker is source text instead of a file, so that it still works after an application is bundled.
const WORKER = `
  const { parentPort, workerData: { driver, path, scripts, unsafe, check } } = require("node:worker_threads");
  let connection, outcome;
  try {
    connection = new (require(driver))(path, { fileMustExist: true });
    connection.unsafeMode(unsafe);
    for (const script of scripts) connection.exec(script);
    outcome = { verdict: check ? connection.pragma("${CHECK}", { simple: true }) : "ok" };
  } catch ({ code, message }) {
    outcome = { failure: { code, message } };
  }
  connection?.close();
  parentPort.postMessage(outcome);
`;

interface Outcome {
  verdict?: unknown;
  failure?: { code?: string; message: string };
}

export async function runInWorker(driver: Driver, job: Job): Promise<void> {
  const { path, key, sql = [], unsafe = false, check } = job;
  const scripts = [`${keyingSql(key.raw)}${BEFORE_CHECK}`, sql].flat();
  const workerData = { driver: driver.path, path, scripts, unsafe, check };
  const { verdict, failure } = await new Promise<Outcome>((resolve, reject) => {
    new Worker(WORKER, { eval: true, workerData, execArgv: [] })
      .once("message", resolve)
      .once("error", reject)
      .once("exit", () => reject(new Error("its worker thread stopped")));
  });
  if (failure) throw Object.assign(new Error(failure.message), { code: failure.code });
  requireIntegrity(verdict);
}

/** Runs a job synchronously. `applySetup` registers the application's functions and extensions. */
export function runOnMainThread(
  driver: Driver,
  job: Job,
  applySetup: (connection: Connection) => void,
): void {
  const connection = driver.open(job.path, { fileMustExist: true });
  try {
    connection.exec(`${keyingSql(job.key.raw)}${BEFORE_CHECK}`);
    applySetup(connection);
    if (job.unsafe) connection.unsafeMode();
    for (const script of [job.sql ?? []].flat()) connection.exec(script);
    if (job.check) requireIntegrity(connection.pragma(CHECK, { simple: true }));
  } finally {
    connection.close();
  }
}

/** Runs a job in a worker thread, or on the main thread if the schema needs the application's SQL functions. */
export async function runWithFallback(
  driver: Driver,
  job: Job,
  applySetup: (connection: Connection) => void,
): Promise<void> {
  await runInWorker(driver, job).catch((error: unknown) => {
    if (!needsApplicationCode(error)) throw error;
    runOnMainThread(driver, job, applySetup);
  });
}

/** Whether a job failed because the schema uses code that only the application's thread has. */
export function needsApplicationCode(error: unknown): boolean {
  return (
    error instanceof Error && /(no such|unknown) (function|collation|module|tokenizer)/.test(error.message)
  );
}

export function requireIntegrity(verdict: unknown): void {
  if (verdict === "ok") return;
  throw new LeaseholdError("DATABASE_CORRUPT", "The database fails SQLite's integrity check.", {
    remedy: RESTORE_REMEDY,
  });
}
