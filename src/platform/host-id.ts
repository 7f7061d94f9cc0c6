import { readFileSync } from "node:fs";
import { LeaseholdError } from "./errors.ts";
import { readTextFile } from "./text.ts";

const HOST_ID_TRIES = 3;

/** Returns the file's trimmed text, or an empty string if it cannot be read. */
export function probeFile(path: string): string {
  try {
    return readFileSync(path, "utf8").trim();
  } catch {
    return "";
  }
}

/** Runs a command and returns the first group of `pattern` in its output, or an empty string. Undefined if it timed out or was killed. */
export function tryProbeCommand(pattern: RegExp, command: string, ...args: string[]): string | undefined {
  // Loaded lazily: Linux never needs it, and this file's imports add to the start-up time of every licensed
  // program.
  const { spawnSync } = process.getBuiltinModule("node:child_process");
  const { stdout, signal } = spawnSync(command, args, {
    encoding: "utf8",
    timeout: 10_000,
    windowsHide: true,
  });
  return signal ? undefined : (pattern.exec(stdout ?? "")?.[1]?.trim() ?? "");
}

export const probeCommand = (...probe: Parameters<typeof tryProbeCommand>): string =>
  tryProbeCommand(...probe) ?? "";

export function macPlatformUuid(): string | undefined {
  return tryProbeCommand(
    /"IOPlatformUUID" = "(.+)"/,
    "/usr/sbin/ioreg",
    "-rd1",
    "-c",
    "IOPlatformExpertDevice",
  );
}

function platformHostId(): string | undefined {
  if (process.platform === "darwin") return macPlatformUuid();
  if (process.platform === "win32") {
    const key = "HKLM\\SOFTWARE\\Microsoft\\Cryptography";
    return tryProbeCommand(/REG_SZ\s+(\S+)/, "reg", "query", key, "/v", "MachineGuid", "/reg:64");
  }
  return probeFile("/var/lib/dbus/machine-id") || probeFile("/etc/hostid");
}

/** The host id: the text of `file`, or the system's own. Empty on a system that has none. */
export function readHostId(file?: string): string {
  if (file !== undefined) return readTextFile(file, "host id file", 4096).trim();
  // An id that was only slow to come must not be taken for an empty one, which would open no keystore.
  for (let tries = 0; tries < HOST_ID_TRIES; tries++) {
    const id = probeFile("/var/db/uniqueid") || probeFile("/etc/machine-id") || platformHostId();
    if (id !== undefined) return id;
  }
  throw new LeaseholdError("IO_FAILED", "The system did not give its machine id in time.", {
    remedy: "Try again when the machine is less busy.",
  });
}
