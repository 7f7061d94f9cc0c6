/**
 * A database that was opened on a full disk holds an exclusive lock (see `connect`). This reopens it once there
 * is space, so that other processes can open it too. Its own writes work as soon as there is space.
 */
import { SECOND } from "../../platform/duration.ts";
import { Alarm } from "../../platform/timer.ts";
import { failedCloseCheck } from "../rekey/preconditions.ts";
import { explain, reconnectorOf } from "../sqlite/driver.ts";
import type { ReopenableConnection } from "../sqlite/reopenable-connection.ts";
import type { DatabaseFile } from "./database-file.ts";

const CHECK_INTERVAL = SECOND;
const MIN_FREE_BYTES = 256 * 1024;

export function shareWhenSpaceIsFree(
  { system, layout }: DatabaseFile,
  reopenable: ReopenableConnection,
  closed: AbortSignal,
): void {
  /** Set while the old connection is closed and the new one has not opened yet. */
  let reopen: (() => void) | undefined;

  async function check(): Promise<void> {
    const { free } = await system.space(layout.file);
    const reconnect = reconnectorOf(reopenable.connection);
    if (closed.aborted || !reconnect) return;
    if (!reopen) {
      if (free < MIN_FREE_BYTES || !reopenable.connection.open || failedCloseCheck(reopenable)) return;
      const resume = reopenable.suspend();
      reopen = () => resume(reconnect());
    }
    reopen();
    reopen = undefined;
  }

  const schedule = (): void => {
    if (reconnectorOf(reopenable.connection)) alarm.set(CHECK_INTERVAL);
  };
  const warn = (error: unknown): void => system.log("warn", explain(error, `reopen ${layout.file}`).message);
  const alarm = new Alarm(system.clock, () => void check().catch(warn).then(schedule));
  reopenable.onResumed = schedule;
  closed.addEventListener("abort", () => alarm.stop());
  schedule();
}
