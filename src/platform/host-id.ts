import { readFileSync } from "node:fs";
import { readTextFile } from "./text.ts";

/** A probe that is blocked, or prints nothing, gives an empty string. */
export function probeFile(path: string): string {
  try {
    return readFileSync(path, "utf8").trim();
  } catch {
    return "";
  }
}

/** The first group of `pattern` in what a command prints. */
export function probeCommand(pattern: RegExp, command: string, ...args: string[]): string {
  // Loaded here because Linux never needs it, and every licensed program pays for this file's imports.
  const { spawnSync } = process.getBuiltinModule("node:child_process");
  const { stdout } = spawnSync(command, args, { encoding: "utf8", timeout: 10_000, windowsHide: true });
  return pattern.exec(stdout ?? "")?.[1]?.trim() ?? "";
}

export function macPlatformUuid(): string {
  return probeCommand(/"IOPlatformUUID" = "(.+)"/, "/usr/sbin/ioreg", "-rd1", "-c", "IOPlatformExpertDevice");
}

function platformHostId(): string {
  if (process.platform === "darwin") return macPlatformUuid();
  if (process.platform === "win32") {
    const key = "HKLM\\SOFTWARE\\Microsoft\\Cryptography";
    return probeCommand(/REG_SZ\s+(\S+)/, "reg", "query", key, "/v", "MachineGuid", "/reg:64");
  }
  return probeFile("/var/lib/dbus/machine-id") || probeFile("/etc/hostid");
}

/** The host id: the text of `file`, or the system's own. Empty on a system that has none. */
export function readHostId(file?: string): string {
  if (file !== undefined) return readTextFile(file, "host id file", 4096).trim();
  return probeFile("/var/db/uniqueid") || probeFile("/etc/machine-id") || platformHostId();
}
