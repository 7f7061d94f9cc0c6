// Runs `npm ci` unless node_modules matches package-lock.json, so that `npm test` and `npm run demo` work on
// a fresh clone and after a pull.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, statSync } from "node:fs";

const LOCK = "package-lock.json";
/** npm's own record of what it installed. It writes this last, so an interrupted install has none. */
const RECORD = "node_modules/.package-lock.json";
const PROGRESS_SECONDS = 15;

const packagesIn = (file) => JSON.parse(readFileSync(file, "utf8")).packages;

function matchesLock() {
  const { "": project, ...locked } = packagesIn(LOCK);
  const installed = packagesIn(RECORD);
  const isAsLocked = ([path, { version, integrity }]) =>
    locked[path]?.version === version && locked[path].integrity === integrity;
  // An optional package may be for another platform, or may have failed to compile. The project's own
  // optional packages are tried again only when the lock file is newer than the install.
  const retried =
    statSync(LOCK).mtimeMs > statSync(RECORD).mtimeMs ? (project.optionalDependencies ?? {}) : {};
  const mayBeAbsent = (path) => locked[path].optional && !(path.replace("node_modules/", "") in retried);
  return (
    Object.entries(installed).every(isAsLocked) &&
    Object.keys(locked).every((path) => path in installed || mayBeAbsent(path))
  );
}

async function install(reason) {
  console.error(`${reason}: running npm ci.`);
  console.error(
    "If SQLite's prebuilt binary cannot be fetched, it is compiled, which takes two to three minutes.",
  );
  let seconds = 0;
  const progress = setInterval(() => {
    seconds += PROGRESS_SECONDS;
    const isCompiling = existsSync("node_modules/better-sqlite3-multiple-ciphers/build/config.gypi");
    console.error(`${isCompiling ? "Compiling SQLite" : "Installing packages"} (${seconds} s so far)`);
  }, PROGRESS_SECONDS * 1000);
  const npm = spawn("npm ci --include=dev --no-audit --no-fund", { shell: true, stdio: "inherit" });
  const [status] = await once(npm, "exit");
  clearInterval(progress);
  process.exitCode = status ?? 1;
}

if (!existsSync(RECORD)) await install("The packages are not installed yet");
else if (!matchesLock()) await install(`${LOCK} differs from what is installed`);
