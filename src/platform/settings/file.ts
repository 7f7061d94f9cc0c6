import { existsSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { LeaseholdError } from "../errors.ts";
import { readTextFile } from "../text.ts";
import { resolveSettings, type Settings, type SettingsFile, type SettingsInput } from "./index.ts";

const MAX_SETTINGS_BYTES = 256 * 1024;
const PATH_KEY = /^(\w+_(file|dir)|vendor|socket|tls_cert|tls_key|rc)$/;
const BACKSLASH_REMEDY =
  "Between double quotes, a backslash starts an escape. Use single quotes, as in 'C:\\certs\\ca.pem', or double each backslash.";

export interface ConfigPaths {
  dataDir?: string | undefined;
  /** The settings file. */
  config?: string | undefined;
}

export interface Config {
  settings: Settings;
  file: SettingsFile | undefined;
}

/** The settings from `flags`, the environment, and `--config` or the data directory's `leasehold.toml`. */
export async function loadConfig(
  { config, dataDir }: ConfigPaths,
  flags: SettingsInput = {},
): Promise<Config> {
  if (dataDir !== undefined && existsSync(dataDir) && !statSync(dataDir).isDirectory()) {
    throw new LeaseholdError("FILE_NOT_FOUND", `The data directory ${dataDir} is not a directory.`, {
      remedy: "Check the path.",
    });
  }
  const beside = dataDir === undefined ? undefined : join(dataDir, "leasehold.toml");
  const path = config ?? (beside && existsSync(beside) ? beside : undefined);
  const file = path === undefined ? undefined : await readToml(resolve(path));
  return { settings: resolveSettings(flags, file), file };
}

export async function readToml(path: string): Promise<SettingsFile> {
  const text = readTextFile(path, "settings file", MAX_SETTINGS_BYTES).replace(/\r\n?/g, "\n");
  // biome-ignore lint/style/noRestrictedImports: the client reads no settings file, so it never loads this.
  const { parse, TomlError } = await import("smol-toml");
  try {
    const document = parse(text);
    assertNoEscapedPath(document, path);
    return { path, document };
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    // Uses only the first line of the message. The rest quotes the file, which may contain a password.
    const cause = error.message.split("\n")[0]?.replace("Invalid TOML document: ", "");
    throw new LeaseholdError(
      "INVALID_SETTING",
      `${path} is not valid TOML at line ${error.line}: ${cause}.`,
      { remedy: remedyFor(text.split("\n")[error.line - 1] ?? "") },
    );
  }
}

/** Refuses a Windows path such as "C:\temp\new.pem". That is valid TOML, but it holds a tab and a line break. */
function assertNoEscapedPath(value: unknown, path: string, key = ""): void {
  if (typeof value === "object" && value !== null) {
    for (const [name, member] of Object.entries(value)) {
      assertNoEscapedPath(member, path, Array.isArray(value) ? key : name);
    }
  }
  if (typeof value !== "string") return;
  const isPath = PATH_KEY.test(key) || /^([a-z]:(\\|\p{Cc})|\\)/iu.test(value);
  if (!isPath || !/\p{Cc}/u.test(value)) return;
  throw new LeaseholdError(
    "INVALID_SETTING",
    `The path given as ${key} in ${path} has a control character.`,
    {
      remedy: BACKSLASH_REMEDY,
    },
  );
}

function remedyFor(line: string): string {
  if (line.startsWith("```")) return "Remove the ``` lines that came with the text.";
  if (/[^\S \t]|\p{Cf}/u.test(line))
    return "The line has a no-break space or an invisible character: retype it.";
  if (/^[^#]*"[^"]*\\/.test(line.replaceAll("\\\\", ""))) return BACKSLASH_REMEDY;
  if (/^[^"']*=\s*([a-z]:)?\\/i.test(line))
    return "Put the path in single quotes, as in 'C:\\certs\\ca.pem'.";
  return 'Text and durations need straight quotes, as in timeout = "15s".';
}
