import type { Log } from "../platform/log.ts";

/**
 * Tells systemd that this process now answers, so that units ordered after it may start. Elsewhere it
 * does nothing. Node has no datagram Unix sockets, hence the helper program and `NotifyAccess=all`.
 */
export function notifyReady(log: Log): void {
  const { NOTIFY_SOCKET } = process.env;
  if (!NOTIFY_SOCKET) return;
  const { execFile } = process.getBuiltinModule("node:child_process");
  execFile("systemd-notify", ["--ready", `--pid=${process.pid}`], { timeout: 30_000 }, (error) => {
    if (error) log("warn", "Could not tell systemd that the service is ready.", { cause: error.message });
  });
  // Programs that the watchdog starts must not send notifications on behalf of this service.
  delete process.env.NOTIFY_SOCKET;
}
