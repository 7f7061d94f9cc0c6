import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";
import { sha256 } from "./hash.ts";

export const DEFAULT_APP_NAME = "leasehold";

/**
 * The application's name is used to name a directory, a service and a pipe, so only safe characters are
 * allowed.
 */
export function isAppName(name: string): boolean {
  return /^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$/.test(name);
}

/**
 * Stands for the home of a user who has neither `HOME` nor an account, as in many containers. Nothing is found
 * there, so whatever only looks for data works as usual. `assertOwnDirectory` refuses to write there.
 */
export const NO_HOME = resolve("/nonexistent");

function home(): string {
  try {
    return homedir();
  } catch {
    return NO_HOME;
  }
}

export function defaultDataDirectory(appName: string): string {
  const { APPDATA, XDG_DATA_HOME } = process.env;
  if (process.platform === "win32") return join(APPDATA || join(home(), "AppData", "Roaming"), appName);
  if (process.platform === "darwin") return join(home(), "Library", "Application Support", appName);
  const base = XDG_DATA_HOME && isAbsolute(XDG_DATA_HOME) ? XDG_DATA_HOME : join(home(), ".local", "share");
  return join(base, appName);
}

/** The path of the socket `name` in a data directory. On Windows, the path of the equivalent named pipe. */
export function socketIn(dataDirectory: string, name: "agent" | "admin"): string {
  if (process.platform !== "win32") return resolve(dataDirectory, `${name}.sock`);
  return `\\\\.\\pipe\\leasehold-${sha256(resolve(dataDirectory).toLowerCase()).slice(0, 16)}-${name}`;
}
