/** Starts the threads for a job, and watches over them. */
import { existsSync } from "node:fs";
import type { FileHandle } from "node:fs/promises";
import { availableParallelism } from "node:os";
import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import { paced } from "../../lxenc/pace.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { type Control, stopIfAborted } from "../control.ts";
import type { Sink } from "../sink.ts";
import {
  bytesTaken,
  createCounters,
  type Failure,
  fromFailure,
  type Job,
  stop,
  type Task,
  work,
} from "./job.ts";

/** A thread takes about as long to start as this much takes to encrypt. */
const BYTES_FOR_A_THREAD = 48 * 1024 * 1024;
/** These two keep memory under 200 MB. Four threads outrun any disk. */
const MAX_THREADS = 4;
const MAX_CHUNK_BYTES = 8 * 1024 * 1024;
const WATCH_MILLISECONDS = 25;

/** One crew at a time has all the cores already. */
let busy = false;

/** The build makes it from worker.ts. In an application bundled without it, files take one thread. */
function workerFile(): URL | undefined {
  const file = import.meta.url ? new URL("./worker.cjs", import.meta.url) : undefined;
  return file && existsSync(file) ? file : undefined;
}

function threadsFor({ layout }: Task): number {
  return Math.min(Math.floor(layout.size / BYTES_FOR_A_THREAD), availableParallelism(), MAX_THREADS);
}

export function shouldUseWorkerPool(task: Task, { blocking }: Control): boolean {
  const { file, layout } = task;
  if (busy || file.chunkSize > MAX_CHUNK_BYTES || layout.runs.length > 2) return false;
  if (blocking && threadsFor(task) < 2) return layout.size > 2 * 1024 * 1024;
  return threadsFor(task) > 0 && workerFile() !== undefined;
}

async function startWorker(job: Job, index: number): Promise<void> {
  // Starting a thread holds the event loop for a moment, so each gets a turn of its own.
  for (let turn = 0; turn < index; turn++) await setImmediate();
  const worker = new Worker(workerFile() as URL, { workerData: job, execArgv: [], env: {} });
  const failure = await new Promise<Failure | undefined>((resolve, reject) => {
    worker.once("message", resolve).once("error", reject);
    worker.once("exit", () => reject(new LeaseholdError("INTERNAL", "A thread ended before its work did.")));
  });
  if (failure) throw fromFailure(failure);
}

/** Sends to the disk what is written so far, so that the final sync has little left to wait for. */
async function syncBehind(file: FileHandle, finished: AbortSignal): Promise<void> {
  while (!finished.aborted) await Promise.all([file.datasync(), sleep(WATCH_MILLISECONDS)]);
}

export async function runWorkerPool(task: Task, sink: Sink | undefined, control: Control): Promise<void> {
  const { signal, onProgress, blocking } = control;
  const inOrder = typeof sink === "number";
  const job: Job = { ...task, output: inOrder ? sink : sink?.fd, inOrder, counters: createCounters() };
  const failures: unknown[] = [];
  const guarded = (part: Promise<void>): Promise<void> =>
    part.catch((error: unknown) => {
      failures.push(error);
      stop(job);
    });
  const watch = async (): Promise<void> => {
    stopIfAborted(signal);
    onProgress?.(bytesTaken(job), task.layout.size);
  };

  busy = true;
  const finished = new AbortController();
  const watcher = setInterval(() => guarded(watch()), WATCH_MILLISECONDS);
  const workers = threadsFor(task) - (blocking ? 1 : 0);
  const threads = Array.from({ length: workers }, (_, index) => startWorker(job, index));
  if (blocking) threads.push(paced(work(job)));
  const syncing = typeof sink === "object" && guarded(syncBehind(sink, finished.signal));
  // Every thread is awaited, failed or not: none may use a descriptor after its owner has closed it.
  await Promise.all(threads.map(guarded));
  clearInterval(watcher);
  finished.abort();
  busy = false;
  await syncing;
  if (failures.length > 0) throw failures[0];
  await watch();
}
