/** Builds an earlier commit from the git history, with this checkout's node_modules. */
import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { delimiter, join } from "node:path";

export const RELEASED_COMMIT = "f68cbf2";

const PROJECT = join(import.meta.dirname, "../..");
const MODULES = join(PROJECT, "node_modules");
const CACHE = join(PROJECT, ".cache/releases");

const BUILD_INPUTS = ["package.json", "tsconfig.json", "LICENSE", "docs/programs.md", "scripts", "src"];
/** What the build and the tests need besides the commit's `dependencies`. */
const OTHER_PACKAGES = [
  "@types/node",
  "@types/pg",
  "better-sqlite3-multiple-ciphers",
  "esbuild",
  "preact",
  "typescript",
];

export function isInHistory(commit: string): boolean {
  return spawnSync("git", ["cat-file", "-e", `${commit}^{commit}`], { cwd: PROJECT }).status === 0;
}

/** Returns the directory of the built package. Only the first call in a checkout builds it. */
export function buildCommit(commit: string): string {
  const built = join(CACHE, commit);
  if (existsSync(built)) {
    requireDependencies(commit, built);
    return built;
  }
  mkdirSync(CACHE, { recursive: true });
  // The directory gets its final name last, so an interrupted build is never used.
  const scratch = mkdtempSync(`${built}-`);
  try {
    run(PROJECT, "git", "archive", "-o", join(scratch, "source.tar"), commit, ...BUILD_INPUTS);
    run(scratch, "tar", "-xf", "source.tar");
    requireDependencies(commit, scratch);
    symlinkSync("../../../node_modules", join(scratch, "node_modules"));
    run(scratch, process.execPath, "scripts/build.js");
    renameSync(scratch, built);
  } catch (error) {
    // Another test worker may have finished the same build first.
    if (!existsSync(built)) throw error;
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
  return built;
}

function requireDependencies(commit: string, directory: string): void {
  const { dependencies } = JSON.parse(readFileSync(join(directory, "package.json"), "utf8"));
  const missing = [...Object.keys(dependencies), ...OTHER_PACKAGES].filter(
    (name) => !existsSync(join(MODULES, name, "package.json")),
  );
  if (missing.length > 0) {
    throw new Error(
      `Commit ${commit} needs ${missing.join(", ")}, which node_modules lacks. ` +
        "Keep each package that a released version uses in package.json, under devDependencies if need be.",
    );
  }
}

function run(cwd: string, program: string, ...args: string[]): void {
  const env = { ...process.env, PATH: `${join(MODULES, ".bin")}${delimiter}${process.env.PATH}` };
  const { status, error, stdout, stderr } = spawnSync(program, args, { cwd, env, encoding: "utf8" });
  if (status !== 0) throw new Error(`${program} ${args.join(" ")} failed:\n${error ?? stdout + stderr}`);
}
