// After each change to a file: rebuilds, which checks types, and runs the quick tests that the change affects.
// With arguments, as in `npm run watch -- test/seats`, it runs those tests instead, long ones included.
import { execFileSync, spawnSync } from "node:child_process";
import { statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

const POLL_MS = 500;
const chosenTests = process.argv.slice(2);

/** The modification time of every file that git does not ignore. Polling works with any editor and file system. */
function scan() {
  const listing = execFileSync("git", ["ls-files", "-z", "--cached", "--others", "--exclude-standard"]);
  const files = listing.toString().split("\0").filter(Boolean);
  return new Map(files.map((file) => [file, statSync(file, { throwIfNoEntry: false })?.mtimeMs]));
}

/** Vitest follows imports. This adds the tests that reach a file through the built command, or read it as text. */
function indirectTests(changed) {
  if (changed.endsWith(".md")) return /^test\/project\//;
  if (changed.startsWith("src/cli/")) return /^test\/(cli\/|.*\/commands?\.test\.ts$)/;
  const area = /^(?:src\/)?(\w+)\//.exec(changed)?.[1];
  return area ? new RegExp(`^test/${area}/`) : undefined;
}

function testArguments(changed, files) {
  if (chosenTests.length > 0) return ["run", ...chosenTests];
  const patterns = changed.map(indirectTests);
  const tests = files.filter(
    (file) => file.endsWith(".test.ts") && patterns.some((pattern) => pattern?.test(file)),
  );
  const projects = changed.every((file) => file.endsWith(".long.test.ts")) ? [] : ["--project", "quick"];
  return ["related", "--run", "--passWithNoTests", ...projects, ...changed, ...tests];
}

const succeeds = (...args) => spawnSync(process.execPath, args, { stdio: "inherit" }).status === 0;

function check(changed, files) {
  const needsTests = changed.length > 0 || chosenTests.length > 0;
  const passed =
    succeeds("scripts/build.js", "--if-changed") &&
    succeeds("node_modules/typescript/bin/tsc", "--noEmit", "-p", "src/console") &&
    (!needsTests || succeeds("node_modules/vitest/vitest.mjs", ...testArguments(changed, files)));
  console.log(`${passed ? "Passed" : "FAILED"}. Waiting for a change; Ctrl-C ends this.`);
}

let known = scan();
check([], []);
for (;;) {
  await sleep(POLL_MS);
  const present = scan();
  const files = [...present.keys()];
  const changed = [...new Set([...known.keys(), ...files])].filter(
    (file) => known.get(file) !== present.get(file),
  );
  known = present;
  if (changed.length === 0) continue;
  console.log(`\nChanged: ${changed.join(", ")}`);
  check(changed, files);
}
