import { probeFile } from "../../src/platform/host-id.ts";

/** A zombie counts as dead, because a container may have no process to reap it. */
export function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0) && !/\) Z /.test(probeFile(`/proc/${pid}/stat`));
  } catch {
    return false;
  }
}
