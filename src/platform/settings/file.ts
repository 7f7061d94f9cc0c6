import { existsSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { LeaseholdError } from "../errors.ts";
import { readTextFile } from "../text.ts";
import { resolveSettings, type Settings, type SettingsFile, type SettingsInput } from "./index.ts";

const MAX_SETTINGS_BYTES = 256 * 1024;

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
    return { path, document: parse(text) };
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

function remedyFor(line: string): string {
  if (line.startsWith("```")) return "Remove the ``` lines that came with the text.";
  if (/[^\S \t]|\p{Cf}/u.test(line))
    return "The line has a no-break space or an invisible character: retype it.";
  return 'Text and durations need straight quotes, as in timeout = "15s".';
}
