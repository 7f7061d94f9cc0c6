import { printable } from "./text.ts";

export const LOG_LEVELS = ["debug", "info", "warn", "error"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** Fields never hold a secret or a whole licence key. */
export type Log = (level: LogLevel, message: string, fields?: Record<string, unknown>) => void;

export const silentLog: Log = () => undefined;

/** JSON lines on standard error, or readable text when that is a terminal. */
export function stderrLog(least: LogLevel = "info"): Log {
  // A closed pipe or a full disk must not crash the process.
  process.stderr.on("error", () => undefined);
  return (level, message, fields = {}) => {
    if (LOG_LEVELS.indexOf(level) < LOG_LEVELS.indexOf(least)) return;
    const time = new Date().toISOString();
    const line = process.stderr.isTTY
      ? printable(`${time.slice(11, 19)} ${level.padEnd(5)} ${message}${describe(fields)}`)
      : JSON.stringify({ time, level, message, ...fields });
    process.stderr.write(`${line}\n`);
  };
}

function describe(fields: Record<string, unknown>): string {
  return Object.entries(fields)
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `  ${name}=${typeof value === "string" ? value : JSON.stringify(value)}`)
    .join("");
}
