import { existsSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "../../platform/errors.ts";
import { probeFile } from "../../platform/host-id.ts";
import type { Backend } from "../../platform/settings/keystore.ts";
import type { KeystoreContext } from "../context.ts";

/** A system service starts before anyone has logged in to unlock a keystore. */
function isInUserSession(): boolean {
  const { DBUS_SESSION_BUS_ADDRESS, XDG_RUNTIME_DIR, USERNAME = "" } = process.env;
  if (process.platform === "darwin") return process.getuid?.() !== 0;
  if (process.platform === "win32") return !/^(SYSTEM|(LOCAL|NETWORK) SERVICE|.*\$)$/i.test(USERNAME);
  if (/:\/system\.slice\/.*\.service$/m.test(probeFile("/proc/self/cgroup"))) return false;
  return Boolean(DBUS_SESSION_BUS_ADDRESS || (XDG_RUNTIME_DIR && existsSync(join(XDG_RUNTIME_DIR, "bus"))));
}

/** The backend for a first run under `auto`. Never the TPM: a firmware reset loses its keys. */
export async function chooseBackend(context: KeystoreContext): Promise<Backend> {
  if (!isInUserSession()) return "file";
  const { probeOsKeystore } = await import("./os.ts");
  try {
    await probeOsKeystore(context);
    return "os";
  } catch (error) {
    context.log("info", "Keys will be kept in files.", { because: messageOf(error) });
    return "file";
  }
}
