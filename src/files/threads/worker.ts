/** The entry point of a worker thread. It posts undefined on success, or the error that stopped it. */
import { parentPort, workerData } from "node:worker_threads";
import { finish, stop, toFailure, work } from "./job.ts";

try {
  finish(work(workerData));
  parentPort?.postMessage(undefined);
} catch (error) {
  stop(workerData);
  parentPort?.postMessage(toFailure(error));
}
