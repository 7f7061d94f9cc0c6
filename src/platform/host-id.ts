import { readFileSync } from "node:fs";
import { readTextFile } from "./text.ts";

/** Returns the file's trimmed text, or an empty string if it cannot be read. */
export function probeFile(path: string): string {
  try {
    return readFileSync(path, "utf8").trim();
  } catch {
    return "";
  }
}

/** Runs a command and returns the first group of `pattern` in its output, or an empty string. */
export function probeCommand(pattern: RegExp, command: string, ...args: string[]): string {
  // Loaded lazily: Linux never needs it, and this file's imports add to the start-up time of every licensed
  // program.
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
