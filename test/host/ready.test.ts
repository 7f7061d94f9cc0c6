import { join } from "node:path";
import { expect, test } from "vitest";
import { killAfterTest } from "../support/background.ts";
import { Child } from "../support/child.ts";
import { newCustomer } from "../support/customer.ts";
import { hasPrograms } from "../support/requirements.ts";
import { temporaryDirectory } from "../support/temporary.ts";

// Receives the notification in place of systemd. Node has no datagram Unix sockets.
const LISTENER = `
import socket, sys
listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
listener.bind(sys.argv[1])
print("bound", flush=True)
while True: print(listener.recv(4096).decode(), flush=True)`;

test.runIf(hasPrograms("python3", "systemd-notify"))(
  "the agent notifies systemd once its socket answers",
  async () => {
    const NOTIFY_SOCKET = join(temporaryDirectory(), "notify");
    const systemd = killAfterTest(new Child("python3", ["-c", LISTENER, NOTIFY_SOCKET]));
    await systemd.waitForOutput(/bound/);
    const { startAgent, run } = await newCustomer();
    const starting = startAgent({ NOTIFY_SOCKET });
    await systemd.waitForOutput(/READY=1/);
    expect((await run("check", "pro")).json.ok).toBe(true);
    expect(systemd.stdout).toContain(`MAINPID=${(await starting).process.pid}`);
  },
);
